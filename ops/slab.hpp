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

// The cell of a slab around one position per lane. With `OnPlane`, coordinate 0 is a whole number
// and needs no interpolation.
template <class L, int D, bool OnPlane>
struct Cell {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int axes = D - OnPlane, corners = 1 << axes;

  T* data;
  typename L::Int at{};
  int64_t offset[corners];
  Real fraction[D];

  TF_INLINE Cell(const Slab<T, D>& slab, const Real* position) : data(slab.data) {
    TF_UNROLL for (int axis = 0; axis < D; ++axis) {
      const int first = axis == 0 ? slab.first : 0;
      const Real x = L::clamp(position[axis], T(first - 2), T(first + slab.size[axis]));
      const auto whole = L::floor(x);
      fraction[axis] = x - L::real(whole);
      at += axis == D - 1 ? whole : (whole - first) * typename L::Index(slab.stride[axis]);
    }
    corner_offsets<axes>(slab.stride + OnPlane, offset);
  }

  TF_INLINE void read(Real* corner) const {
    TF_UNROLL for (int i = 0; i < corners; i += 2) L::gather_pair(data + offset[i], at, corner + i);
  }

  // The interpolated value and, if asked for, its derivative along each axis.
  TF_INLINE Real value(Real* gradient = nullptr) const {
    Real corner[corners];
    read(corner);
    if (gradient) {
      gradient[0] = Real{};
      TF_UNROLL for (int axis = 0; axis < axes; ++axis)
        gradient[axis + OnPlane] = blend<axes>(corner, fraction + OnPlane, 1u << axis);
    }
    return blend<axes>(corner, fraction + OnPlane);
  }

  // The transpose of `value`.
  TF_INLINE void add(Real amount) const {
    Real corner[corners] = {};
    spread<axes>(corner, fraction + OnPlane, amount);
    L::template scatter<corners>(data, at, offset, corner);
  }
};

}  // namespace tomoflow
