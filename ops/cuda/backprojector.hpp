// CUDA launchers of the voxel-driven backprojection. A thread takes one voxel through all views. Outputs
// are added to.
#pragma once

#include "../shadow.hpp"
#include "lanes.hpp"

namespace tomoflow::cuda {

template <class T, int D, bool Moved>
struct Backprojector {
  using L = Lanes<T>;

  Slab<T, D> slab;       // (view, [row,] column), without data
  Slab<T, D> nodes;      // The shape and strides of one channel of a lattice.
  Parts<T> projections;  // (item, view, ...), laid out as the slab
  Parts<T> matrices;     // (item, view, D, D + 1)
  Parts<T> lattices;     // (item, view, D + 1, *nodes): the displacement, then the weight
  Parts<T> images;       // (item, 1, voxel)
  Tally<T> tally;
  int64_t voxels;
  T spacing;
  int shape[D], items;

  TF_INLINE void apply() const {
    T sum = 0;
    T* voxel =
        shadows([&](const Shadow<L, D>& shadow, const Slab<T, D>& stack, T*) { sum += shadow.read(stack); });
    if (voxel) *voxel += sum;
  }

  TF_INLINE void transpose() const {
    tally.open();
    shadows([&](const Shadow<L, D>& shadow, const Slab<T, D>& stack, T* voxel) {
      shadow.add(stack, __ldg(voxel));
    });
  }

  // Calls `visit(shadow, projections, voxel)` for each view, and returns the thread's voxel, if it has one.
  template <class Visit>
  TF_INLINE T* shadows(Visit visit) const {
    Place place;
    const int64_t index = place.take_lanes(voxels) + lane(), item = place.rest;
    if (item >= items || index >= voxels) return nullptr;
    T start[D], fraction[D] = {};
    int cell[D] = {};
    Place coordinates{index};
    TF_UNROLL
    for (int axis = D - 1; axis >= 0; --axis) {
      start[axis] = coordinates.take(shape[axis]);
      if (Moved)
        fraction[axis] = among_nodes<L>(start[axis], shape[axis], nodes.size[axis], spacing, cell[axis]);
    }
    const Access<T, D> access(nodes.stride, cell);
    Slab<T, D> stack = slab;
    stack.data = projections.at(item);
    for (int view = 0; view < slab.size[0]; ++view) {
      auto channel = [&](int c) {
        T corner[1 << D];
        access.read(lattices.at(item, view) + c * nodes.size[0] * nodes.stride[0], corner);
        return blend<D>(corner, fraction);
      };
      T voxel[D];
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis) voxel[axis] = Moved ? start[axis] + channel(axis) : start[axis];
      visit(Shadow<L, D>(matrices.at(item, view), view, voxel, Moved ? channel(D) : 1), stack,
            images.at(item) + index);
    }
    return images.at(item) + index;
  }
};

}  // namespace tomoflow::cuda
