// CUDA's lane type: one value in each thread of a warp. A warp takes the place of a SIMD register, so
// neighbouring threads read neighbouring voxels. All its threads must reach each operation across lanes.
#pragma once

#include "tally.hpp"

namespace tomoflow::cuda {

template <class T, int D>
class Access;

template <class T>
struct Lanes {
  template <int D>
  using Corners = Access<T, D>;
  using Scalar = T;
  using Real = T;
  using Int = int;

  static TF_INLINE T all(T value) { return value; }
  static TF_INLINE T iota() { return lane(); }
  static TF_INLINE int first(int x) { return x; }  // Only asked of what all lanes share.

  // Both return `b` where `a` is NaN, so a clamped value is always a safe index.
  static TF_INLINE T min(T a, T b) { return fmin(a, b); }
  static TF_INLINE T max(T a, T b) { return fmax(a, b); }
  static TF_INLINE T clamp(T x, T low, T high) { return min(max(x, low), high); }
  static TF_INLINE T abs(T x) { return fabs(x); }

  static TF_INLINE T real(int x) { return x; }
  static TF_INLINE int truncate(T x) { return x; }
  static TF_INLINE int floor(T x) { return ::floor(x); }
  static TF_INLINE T fraction(T x) { return x - ::floor(x); }

  static TF_INLINE bool any(bool holds) { return __ballot_sync(kAllLanes, holds); }
  static TF_INLINE T lowest(T x) { return -highest(-x); }
  static TF_INLINE T highest(T x) {
    TF_UNROLL
    for (int bit = 1; bit < kLanes; bit *= 2) x = max(x, __shfl_xor_sync(kAllLanes, x, bit));
    return x;
  }
  static TF_INLINE void add_sum(T* to, T x) {
    TF_UNROLL
    for (int bit = 1; bit < kLanes; bit *= 2) x += __shfl_xor_sync(kAllLanes, x, bit);
    if (lane() == 0) Tally<T>::add(to, x);
  }
};

// Reads and updates the corners of one cell per lane.
template <class T, int D>
class Access {
  static constexpr int kCorners = 1 << D;
  int64_t at, offset[kCorners];

 public:
  // `cell` is the index of the first corner. The last axis is contiguous.
  TF_INLINE Access(const int64_t* stride, const int* cell, bool = false) : at(cell[D - 1]) {
    TF_UNROLL
    for (int axis = 0; axis < D - 1; ++axis) at += cell[axis] * stride[axis];
    corner_offsets<D>(stride, offset);
  }

  TF_INLINE void read(const T* data, T* corner) const {
    TF_UNROLL
    for (int i = 0; i < kCorners; ++i) corner[i] = __ldg(data + at + offset[i]);
  }

  // The transpose of `read`, in so many arrays that lie `apart`. Many rays cross one cell of a lattice, so
  // each run of lanes in the same cell is summed first, and only its head goes to memory.
  template <int Arrays = 1>
  TF_INLINE void add(T* data, const T* corner, int64_t apart = 0) const {
    const int64_t before = __shfl_up_sync(kAllLanes, at, 1);
    const unsigned heads = __ballot_sync(kAllLanes, lane() == 0 || before != at);
    const unsigned later = heads >> lane() >> 1;
    const int left = later ? __ffs(later) : kLanes - lane();  // Lanes from this one to the run's end.
    TF_UNROLL
    for (int i = 0; i < Arrays * kCorners; ++i) {
      T sum = corner[i];
      if (heads != kAllLanes) {
        TF_UNROLL
        for (int distance = 1; distance < kLanes; distance *= 2) {
          const T further = __shfl_down_sync(kAllLanes, sum, distance);
          if (distance < left) sum += further;
        }
      }
      if (heads >> lane() & 1) Tally<T>::add(data + i / kCorners * apart + at + offset[i % kCorners], sum);
    }
  }

  // The transpose of `read` followed by `blend`.
  TF_INLINE void add_blended(T* data, const T* fraction, T amount) const {
    T corner[kCorners] = {};
    spread<D>(corner, fraction, amount);
    Tally<T>::template add<kCorners>(data + at, offset, corner);
  }
};

}  // namespace tomoflow::cuda
