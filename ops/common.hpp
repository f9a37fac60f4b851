// What every worker shares: compiler hints, and multilinear interpolation on the corners of a cell.
#pragma once

#ifdef __CUDACC_RTC__  // NVRTC has no standard library, and a call would put its arguments into memory.
using int64_t = long long;
#define TF_INLINE __forceinline__
#define TF_NOINLINE __forceinline__
#define TF_LAMBDA
#define TF_UNROLL _Pragma("unroll")
#define TF_UNROLL_ON_GPU TF_UNROLL
#else
#include <cstdint>

#ifdef __SANITIZE_ADDRESS__  // Inlined, the checks take many minutes to compile.
#define TF_INLINE inline
#else
#define TF_INLINE inline __attribute__((always_inline))
#endif
#define TF_NOINLINE __attribute__((noinline))
#define TF_LAMBDA __attribute__((always_inline))
#define TF_UNROLL _Pragma("GCC unroll 24")
#define TF_UNROLL_ON_GPU  // A GPU cannot index its registers.
#endif

namespace tomoflow {

template <class T>
TF_INLINE T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
TF_INLINE T greater(T a, T b) {
  return a > b ? a : b;
}

template <class T>
TF_INLINE int floored(T x) {
  return int(x) - (int(x) > x);
}

// Interpolates between 2^D corners, stored with the last axis fastest. Each set bit of
// `differentiate` takes the derivative along that axis instead.
template <int D, class Real>
TF_INLINE Real blend(const Real* corner, const Real* fraction, unsigned differentiate = 0) {
  if constexpr (D == 0) {
    return corner[0];
  } else {
    const Real low = blend<D - 1>(corner, fraction + 1, differentiate >> 1);
    const Real high = blend<D - 1>(corner + (1 << (D - 1)), fraction + 1, differentiate >> 1);
    return differentiate & 1 ? high - low : low + fraction[0] * (high - low);
  }
}

// The transpose of `blend`: adds each corner's share of `value` to it.
template <int D, class Real>
TF_INLINE void spread(Real* corner, const Real* fraction, Real value, unsigned differentiate = 0) {
  if constexpr (D == 0) {
    corner[0] += value;
  } else {
    const Real high = differentiate & 1 ? value : fraction[0] * value;
    const Real low = differentiate & 1 ? -value : value - high;
    spread<D - 1>(corner, fraction + 1, low, differentiate >> 1);
    spread<D - 1>(corner + (1 << (D - 1)), fraction + 1, high, differentiate >> 1);
  }
}

// The memory offset of each of a cell's 2^D corners from its first.
template <int D>
TF_INLINE void corner_offsets(const int64_t* stride, int64_t* offset) {
  TF_UNROLL
  for (int corner = 0; corner < 1 << D; ++corner) {
    offset[corner] = corner & 1;  // The last axis is contiguous.
    TF_UNROLL
    for (int axis = 0; axis < D - 1; ++axis) offset[corner] += (corner >> (D - 1 - axis) & 1) * stride[axis];
  }
}

}  // namespace tomoflow
