// Linear interpolation in a range of planes of an array that is surrounded by zeros.
#pragma once

#include "common.hpp"

namespace tomoflow {

// Axis 0 counts the planes, and the last axis is contiguous. At least two zeros lie before and
// after each axis, so a position needs clamping but no mask. A transpose may write to them.
template <class T, int D>
struct Slab {
  T* data;  // The element at plane `first`, and at 0 along the other axes.
  int first;
  int size[D];
  int64_t stride[D];
};

// An image's derivative along each axis, in the layout of its slab, or nulls for the interpolant's own.
template <class T, int D>
struct Slopes {
  const T* along[D];
};

// The cell of a slab around one position per lane. With `OnPlane`, coordinate 0 is one whole number
// for all lanes, and needs no interpolation.
template <class L, int D, bool OnPlane>
struct Cell {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int axes = D - OnPlane, corners = 1 << axes;

  Real fraction[D];
  T* data;
  int64_t plane;  // The offset that `access` leaves out.
  const typename L::template Corners<axes> access;

  TF_INLINE Cell(const Slab<T, D>& slab, const Real* position) : access(locate(slab, position)) {}

  TF_INLINE auto locate(const Slab<T, D>& slab, const Real* position) {
    typename L::Int whole[D];
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) {
      const int first = axis == 0 ? slab.first : 0;
      const Real x = L::clamp(position[axis], T(first - 2), T(first + slab.size[axis]));
      whole[axis] = L::floor(x);
      fraction[axis] = L::fraction(x);
      whole[axis] -= first;
    }
    data = slab.data;
    plane = OnPlane ? L::first(whole[0]) * slab.stride[0] : 0;
    return typename L::template Corners<axes>(slab.stride + OnPlane, whole + OnPlane);
  }

  // The interpolated value, in the slab or in `other` data of the same layout.
  TF_INLINE Real value() const { return value(data); }
  TF_INLINE Real value(const T* other) const {
    Real corner[corners];
    access.read(other + plane, corner);
    return blend<axes>(corner, fraction + OnPlane);
  }

  // The value and its derivative along each axis.
  TF_INLINE Real value(const Slopes<T, D>& slopes, Real* gradient) const {
    Real corner[corners];
    access.read(data + plane, corner);
    gradient[0] = Real{};
    TF_UNROLL
    for (int axis = 0; axis < axes; ++axis)
      gradient[axis + OnPlane] = slopes.along[0] ? value(slopes.along[axis + OnPlane])
                                                 : blend<axes>(corner, fraction + OnPlane, 1u << axis);
    return blend<axes>(corner, fraction + OnPlane);
  }

  // The transpose of `value`.
  TF_INLINE void add(Real amount) const { access.add_blended(data + plane, fraction + OnPlane, amount); }
};

}  // namespace tomoflow
