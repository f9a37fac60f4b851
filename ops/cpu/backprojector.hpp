// CPU launchers of the voxel-driven backprojection, for one item of a batch. Outputs start as zeros.
#pragma once

#include "../shadow.hpp"
#include "lines.hpp"
#include "padded.hpp"

namespace tomoflow {

// `Line` is `StillLine` or `MovedLine`.
template <class L, int D, class Line>
struct Backprojector {
  using T = typename L::Scalar;
  using Real = typename L::Real;

  const int* shape;
  const int* stack;   // (view, [row,] column)
  const T* matrices;  // (view, D, D + 1)
  Movement<T, D> movement;
  Threads threads;

  void backproject(const T* projections, T* image) const {
    Padded<L, D> padded(stack, 0, 0, stack[0]);
    padded.fill_from(projections, threads);
    threads.share(lines(), [&](auto next) {
      Line voxels(shape, movement);
      for (int64_t line; next(line);)
        shadows(padded.slab, voxels, line, [&](const Shadow<L, D>& shadow, int64_t at, int size) TF_LAMBDA {
          L::add(image + at, shadow.read(padded.slab), size);
        });
    });
  }

  void transpose(const T* image, T* projections) const {
    accumulate_by_slabs<L, D>(projections, stack, 0, stack[0], threads, 2, [&](const Slab<T, D>& slab) {
      Line voxels(shape, movement);
      for (int64_t line = 0; line < lines(); ++line)
        shadows(slab, voxels, line, [&](const Shadow<L, D>& shadow, int64_t at, int size) TF_LAMBDA {
          shadow.add(slab, L::load(image + at, size));
        });
    });
  }

  int64_t lines() const { return int64_t(shape[0]) * (D == 3 ? shape[1] : 1); }

  // Visits one line of the image along its last axis, in every view of the slab.
  template <class Visit>
  TF_INLINE void shadows(const Slab<T, D>& slab, Line& voxels, int64_t line, Visit visit) const {
    const int width = shape[D - 1];
    Real start[D] = {L::all(line / shape[D - 2])};
    start[D - 2] = L::all(line % shape[D - 2]);
    for (int view = slab.first; view < slab.first + slab.size[0]; ++view) {
      voxels.enter(start, view);
      for (int x = 0; x < width; x += L::count) {
        Real voxel[D] = {start[0], start[1]};
        voxel[D - 1] = L::min(T(x) + L::iota(), L::all(width - 1));
        const Real weight = voxels.move(voxel, x);
        visit(Shadow<L, D>(matrices + int64_t(view) * D * (D + 1), view, voxel, weight), line * width + x,
              width - x);
      }
    }
  }
};

}  // namespace tomoflow
