// The warp's worker: an image interpolated at one point per lane, zero outside the image.
#pragma once

#include "slab.hpp"

namespace tomoflow {

// `Taps` is 2 for linear interpolation, and 4 for cubic convolution (Keys, 1981), which reads 2^D
// cells. The slab needs `Taps` zeros before and after each axis.
template <class L, int D, int Taps>
class Stencil {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int kCorners = 1 << D, kCells = Taps == 2 ? 1 : kCorners;

  const Slab<T, D>& slab;
  Real fraction[D], weight[D][Taps], slope[D][Taps];
  const typename L::template Corners<D> access;

  TF_INLINE auto locate(const Real* position) {
    typename L::Int whole[D];
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) {
      const int first = axis == 0 ? slab.first : 0;
      const Real x = L::clamp(position[axis], T(first - 2), T(first + slab.size[axis] + Taps / 2 - 1));
      whole[axis] = L::floor(x);
      const Real t = fraction[axis] = x - L::real(whole[axis]);
      whole[axis] -= first;
      Real *w = weight[axis], *s = slope[axis];
      if constexpr (Taps == 2) {
        w[0] = 1 - t, w[1] = t;
        s[0] = L::all(-1), s[1] = L::all(1);
      } else {
        w[0] = ((2 - t) * t - 1) * t / 2, s[0] = ((4 - 3 * t) * t - 1) / 2;
        w[1] = ((3 * t - 5) * t * t + 2) / 2, s[1] = (9 * t - 10) * t / 2;
        w[2] = ((4 - 3 * t) * t + 1) * t / 2, s[2] = ((8 - 9 * t) * t + 1) / 2;
        w[3] = (t - 1) * t * t / 2, s[3] = (3 * t - 2) * t / 2;
      }
    }
    return typename L::template Corners<D>(slab.stride, whole, true);
  }

  static TF_INLINE int side(int cell, int axis) { return cell >> (D - 1 - axis) & 1; }

  TF_INLINE T* origin(int cell) const {
    T* data = slab.data;
    TF_UNROLL
    for (int axis = 0; Taps > 2 && axis < D; ++axis) data += (2 * side(cell, axis) - 1) * slab.stride[axis];
    return data;
  }

  // One cell's share of the value, then of its derivatives along the axes from `Axis` on if `Gradient`.
  template <int Axis, bool Gradient>
  TF_INLINE void reduce(int cell, const Real* corner, Real* out) const {
    if constexpr (Axis == D) {
      out[0] = corner[0];
    } else {
      Real low[D + 1], high[D + 1];
      reduce<Axis + 1, Gradient>(cell, corner, low);
      reduce<Axis + 1, Gradient>(cell, corner + (kCorners >> (Axis + 1)), high);
      const Real *w = weight[Axis] + 2 * side(cell, Axis), *s = slope[Axis] + 2 * side(cell, Axis);
      out[0] = w[0] * low[0] + w[1] * high[0];
      if constexpr (Gradient) {
        out[1] = s[0] * low[0] + s[1] * high[0];
        TF_UNROLL
        for (int i = 1; i < D - Axis; ++i) out[i + 1] = w[0] * low[i] + w[1] * high[i];
      }
    }
  }

 public:
  TF_INLINE Stencil(const Slab<T, D>& slab, const Real* position) : slab(slab), access(locate(position)) {}

  // Adds the value to out[0], and if `Gradient` its derivative along each axis to those that follow.
  template <bool Gradient>
  TF_INLINE void read(Real* out) const {
    TF_UNROLL_ON_GPU
    for (int cell = 0; cell < kCells; ++cell) {
      Real corner[kCorners], share[D + 1];
      access.read(origin(cell), corner);
      reduce<0, Gradient>(cell, corner, share);
      TF_UNROLL
      for (int i = 0; i <= (Gradient ? D : 0); ++i) out[i] += share[i];
    }
  }

  // The transpose of reading the value.
  TF_INLINE void add(Real amount) const {
    if constexpr (Taps == 2) access.add_blended(slab.data, fraction, amount);
    TF_UNROLL_ON_GPU
    for (int cell = 0; Taps > 2 && cell < kCells; ++cell) {
      Real corner[kCorners];
      TF_UNROLL
      for (int i = 0; i < kCorners; ++i) {
        corner[i] = amount;
        TF_UNROLL
        for (int axis = 0; axis < D; ++axis) corner[i] *= weight[axis][2 * side(cell, axis) + side(i, axis)];
      }
      access.add(origin(cell), corner);
    }
  }
};

}  // namespace tomoflow
