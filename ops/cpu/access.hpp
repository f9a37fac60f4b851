// Reads and updates the corners of one cell per lane.
//
// Neighbouring lanes usually fall within two registers' worth of a few rows. Loading those windows
// and permuting them is several times as fast as gathering, which remains for all other cases.
// Arrays therefore need `kWindow` spare elements after their last row.
#pragma once

#include "lanes.hpp"

namespace tomoflow {

template <class L>
constexpr int kWindow = 2 * L::count;

// The transpose of a permute from a window: each of its voxels picks the `Taps` lanes that can
// reach it. The first of those is floor(lead + voxel * density). Past the ends, that wraps around to
// other lanes, which is harmless: each is weighted by its own position.
template <class L, int Taps>
struct Picks {
  using T = typename L::Scalar;
  using Real = typename L::Real;

  typename L::Int lane[2][Taps];
  Real weight[2][Taps];

  // `x` is each lane's position in the window.
  TF_INLINE Picks(Real x, T lead, T density) {
    TF_UNROLL
    for (int half = 0; half < 2; ++half) {
      const Real voxel = L::iota() + T(half * L::count);
      const auto first = L::floor(lead + voxel * density);
      TF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) {
        lane[half][tap] = first + tap;
        weight[half][tap] = L::hat(L::pick(x, lane[half][tap]) - voxel);
      }
    }
  }

  TF_INLINE void add(T* window, Real amount) const {
    TF_UNROLL
    for (int half = 0; half < 2; ++half) {
      Real sum = L::load(window + half * L::count);
      TF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) sum += weight[half][tap] * L::pick(amount, lane[half][tap]);
      L::store(window + half * L::count, sum);
    }
  }
};

template <class L, int D>
class Access {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;
  static constexpr int kCorners = 1 << D, kFast = D - 1, kEnd = L::count - 1;
  static constexpr int kMostRows = D == 2 ? 12 : 5;

  struct Strides {  // By value, so that the caller's can stay in registers.
    int64_t of[D];
    TF_INLINE int64_t operator[](int axis) const { return of[axis]; }
  } stride;
  Int whole[D];
  int low[D], high[D];  // The cells of the outer lanes, which usually bound the others.
  bool windowed = false;

  // Selects each lane's corners from the rows along axes `Axis` and later.
  template <int Axis>
  TF_INLINE void select(const T* data, Real* corner) const {
    if constexpr (Axis == kFast) {
      const Real a = L::load(data + low[kFast]), b = L::load(data + low[kFast] + L::count);
      corner[0] = L::pick(a, b, whole[kFast] - low[kFast]);
      corner[1] = L::pick(a, b, whole[kFast] - low[kFast] + 1);
    } else {
      constexpr int half = kCorners >> (Axis + 1);
      data += low[Axis] * stride[Axis];
      select<Axis + 1>(data, corner);
      select<Axis + 1>(data += stride[Axis], corner + half);
      for (int row = low[Axis]; row < high[Axis]; ++row) {
        Real next[half];
        select<Axis + 1>(data += stride[Axis], next);
        const auto beyond = whole[Axis] > row;
        TF_UNROLL
        for (int i = 0; i < half; ++i) {
          corner[i] = beyond ? corner[half + i] : corner[i];
          corner[half + i] = beyond ? next[i] : corner[half + i];
        }
      }
    }
  }

  template <int Axis, int Taps>
  TF_INLINE void deposit(T* data, const Picks<L, Taps>& picks, const Real* fraction, Real amount) const {
    if constexpr (Axis == kFast) {
      picks.add(data + low[kFast], amount);
    } else {
      Real distance = L::real(whole[Axis] - low[Axis]) + fraction[Axis];
      for (int row = low[Axis]; row <= high[Axis] + 1; ++row, distance -= 1)
        deposit<Axis + 1>(data + row * stride[Axis], picks, fraction, amount * L::hat(distance));
    }
  }

  // Returns false, having done nothing, where more than `Taps` lanes might reach one voxel.
  template <int Taps>
  TF_INLINE bool deposit(T* data, const Real* fraction, Real amount) const {
    const Real x = L::real(whole[kFast] - low[kFast]) + fraction[kFast];
    const T pitch = (x[kEnd] - x[0]) * (T(1) / kEnd), density = 1 / pitch;
    const T slack = Taps * __builtin_fabsf(pitch) / 2 - T(1.001);
    if (L::any(L::abs(x - x[0] - L::iota() * pitch) > slack)) return false;
    deposit<0>(data, Picks<L, Taps>(x, 1 - T(Taps) / 2 - x[0] * density, density), fraction, amount);
    return true;
  }

  TF_INLINE Int offsets() const {
    Int at = whole[kFast];
    TF_UNROLL
    for (int axis = 0; axis < kFast; ++axis) at += whole[axis] * typename L::Index(stride[axis]);
    return at;
  }

  static TF_NOINLINE void gather(const T* data, Strides stride, Int at, Real* corner) {
    int64_t offset[kCorners];
    corner_offsets<D>(stride.of, offset);
    TF_UNROLL
    for (int i = 0; i < kCorners; ++i) corner[i] = L::gather(data + offset[i], at);
  }

  template <int Arrays>
  static TF_NOINLINE void scatter(T* data, int64_t apart, Strides stride, Int at, const Real* corner) {
    int64_t offset[Arrays * kCorners];
    corner_offsets<D>(stride.of, offset);
    TF_UNROLL
    for (int i = kCorners; i < Arrays * kCorners; ++i) offset[i] = offset[i - kCorners] + apart;
    L::template scatter<Arrays * kCorners>(data, at, offset, corner);
  }

 public:
  // `cell` is the index of each lane's first corner. The last axis is contiguous. If the lanes are
  // `wavy`, the outer ones are not expected to bound the others across the rows.
  TF_INLINE Access(const int64_t* strides, const Int* cell, bool wavy = false) {
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) whole[axis] = cell[axis], stride.of[axis] = strides[axis];
    if constexpr (L::permutes) {
      Int outside{};  // Negative where a lane is out of bounds.
      bool compact = true;
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis) {
        low[axis] = lesser(whole[axis][0], whole[axis][kEnd]);
        high[axis] = axis == kFast ? low[axis] + kWindow<L> - 2 : greater(whole[axis][0], whole[axis][kEnd]);
        if (wavy && axis != kFast) {
          low[axis] = L::lowest(L::real(whole[axis]));
          high[axis] = L::highest(L::real(whole[axis]));
        }
        compact &= axis == kFast || high[axis] - low[axis] < kMostRows;
        const Int within = whole[axis] - low[axis];
        outside |= within | (axis == kFast ? kWindow<L> - 2 - within : high[axis] - whole[axis]);
      }
      windowed = compact && !L::negatives(outside);
    }
  }

  TF_INLINE void read(const T* data, Real* corner) const {
    if constexpr (L::permutes)
      if (__builtin_expect(windowed, true)) return select<0>(data, corner);
    Real gathered[kCorners];  // So that `corner` can stay in registers.
    gather(data, stride, offsets(), gathered);
    TF_UNROLL
    for (int i = 0; i < kCorners; ++i) corner[i] = gathered[i];
  }

  // The transpose of `read`, in so many arrays that lie `apart`.
  template <int Arrays = 1>
  TF_INLINE void add(T* data, const Real* corner, int64_t apart = 0) const {
    scatter<Arrays>(data, apart, stride, offsets(), corner);
  }

  // The transpose of `read` followed by `blend`.
  TF_INLINE void add_blended(T* data, const Real* fraction, Real amount) const {
    if constexpr (L::permutes)
      if (windowed && (deposit<3>(data, fraction, amount) || deposit<5>(data, fraction, amount))) return;
    Real corner[kCorners] = {};
    spread<D>(corner, fraction, amount);
    add(data, corner);
  }
};

}  // namespace tomoflow
