// The warp's worker: an image interpolated at one point per lane, zero outside the image.
#pragma once

#include "common.hpp"

namespace tomoflow {

// `Taps` is 2 for linear interpolation, and 4 for cubic convolution (Keys, 1981).
template <class L, int D, int Taps>
class Stencil {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;

  Int offset[D][Taps];
  Real weight[D][Taps], slope[D][Taps];

  // The value, followed by its derivatives along the axes from `Axis` on if `Gradient`.
  template <int Axis, bool Gradient>
  TF_INLINE void reduce(const T* image, Int at, Real* out) const {
    if constexpr (Axis == D) {
      out[0] = L::gather(image, at);
    } else {
      TF_UNROLL
      for (int i = 0; i <= (Gradient ? D - Axis : 0); ++i) out[i] = Real{};
      for (int tap = 0; tap < Taps; ++tap) {
        Real inner[D + 1];
        reduce<Axis + 1, Gradient>(image, at + offset[Axis][tap], inner);
        out[0] += weight[Axis][tap] * inner[0];
        if constexpr (Gradient) {
          out[1] += slope[Axis][tap] * inner[0];
          TF_UNROLL
          for (int i = 1; i < D - Axis; ++i) out[i + 1] += weight[Axis][tap] * inner[i];
        }
      }
    }
  }

 public:
  // Only planes [first, end) of axis 0 count as the image, so that threads can share a transpose.
  TF_INLINE Stencil(const int* shape, const Real* position, int first, int end) {
    typename L::Index stride = 1;
    TF_UNROLL
    for (int axis = D - 1; axis >= 0; --axis) {
      const Real x = L::clamp(position[axis], -Taps, shape[axis] + Taps);
      const Real whole = L::real(L::floor(x)), t = x - whole;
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
      TF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) {
        const Real index = whole + T(tap + 1 - Taps / 2);
        const Real inside = L::clamp(index, axis ? 0 : first, (axis ? shape[axis] : end) - 1);
        w[tap] = inside == index ? w[tap] : Real{};
        s[tap] = inside == index ? s[tap] : Real{};
        offset[axis][tap] = L::truncate(inside) * stride;
      }
      stride *= shape[axis];
    }
  }

  TF_INLINE Real value(const T* image) const {
    Real out[D + 1];
    reduce<0, false>(image, Int{}, out);
    return out[0];
  }

  TF_INLINE void gradient(const T* image, Real* by_position) const {
    Real out[D + 1];
    reduce<0, true>(image, Int{}, out);
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) by_position[axis] = out[axis + 1];
  }

  // The transpose of `value`.
  template <int Axis = 0>
  TF_INLINE void add(T* image, Real amount, Int at = Int{}) const {
    if constexpr (Axis == D) {
      const int64_t here = 0;
      L::template scatter<1>(image, at, &here, &amount);
    } else {
      for (int tap = 0; tap < Taps; ++tap)
        add<Axis + 1>(image, amount * weight[Axis][tap], at + offset[Axis][tap]);
    }
  }
};

}  // namespace tomoflow
