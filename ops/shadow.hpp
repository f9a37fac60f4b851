// The worker of filtered backprojection: where a run of voxels falls on the detector of one view.
#pragma once

#include "slab.hpp"

namespace tomoflow {

template <class L, int D>
struct Shadow {
  using T = typename L::Scalar;
  using Real = typename L::Real;

  Real position[D];  // (view, [row,] column)
  Real weight;       // factor / depth²

  // `matrix`, (D, D + 1), takes (*voxel, 1) to depth * (1, [row,] column).
  TF_INLINE Shadow(const T* matrix, int view, const Real* voxel, Real factor) {
    TF_UNROLL
    for (int i = 0; i < D; ++i) {
      position[i] = L::all(matrix[i * (D + 1) + D]);
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis) position[i] += matrix[i * (D + 1) + axis] * voxel[axis];
    }
    const Real nearness = 1 / position[0];
    TF_UNROLL
    for (int i = 1; i < D; ++i) position[i] *= nearness;
    position[0] = L::all(view);
    weight = factor * nearness * nearness;
  }

  TF_INLINE Real read(const Slab<T, D>& projections) const {
    return weight * Cell<L, D, true>(projections, position).value();
  }

  // The transpose of `read`.
  TF_INLINE void add(const Slab<T, D>& projections, Real value) const {
    Cell<L, D, true>(projections, position).add(weight * value);
  }
};

}  // namespace tomoflow
