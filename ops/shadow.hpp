// The worker of filtered backprojection: where a run of voxels falls on the detector of one view.
#pragma once

#include "slab.hpp"

namespace tomoflow {

// Where voxels lie among `nodes` that are centred on the `size` voxels of an axis: their cell, and the
// fraction.
template <class L, class T>
TF_INLINE auto among_nodes(typename L::Real voxel, int size, int nodes, T spacing, typename L::Int& cell) {
  const T last = nodes - 1;
  const auto position = (voxel - T(size - 1) / 2) / spacing + last / 2;
  cell = L::floor(L::clamp(position, 0, last - 1));
  return position - L::real(cell);
}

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
