// CPU launchers of the voxel-driven backprojection, for one item of a batch. Outputs start as zeros.
#pragma once

#include "../shadow.hpp"
#include "blocks.hpp"
#include "lines.hpp"
#include "padded.hpp"
#include "streaks.hpp"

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
    constexpr bool is_still = std::is_same_v<Line, StillLine<L, D>>;
    const auto lattice = is_still ? Blocks<L, D>::no_movement(shape) : movement;
    // With eight lanes, the several rows that a streak crosses in 3D cost more than a load for each lane.
    if constexpr (is_still && L::permutes && (D == 2 || L::count > 8))
      in_streaks(Streaks<L, D>(padded.slab, matrices), image);
    else Blocks<L, D>(padded.slab, shape, matrices, lattice).backproject(image, threads);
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

  // A few lines at a time, whose shadows share cache lines.
  void in_streaks(const Streaks<L, D>& streaks, T* image) const {
    constexpr int kLines = 16;
    const int width = shape[D - 1];
    threads.each(divide_up(lines(), kLines), [&](int64_t task) {
      const int64_t first = task * kLines, count = lesser<int64_t>(kLines, lines() - first);
      T start[kLines][D];
      for (int i = 0; i < count; ++i) {
        start[i][0] = (first + i) / shape[D - 2];
        start[i][D - 2] = (first + i) % shape[D - 2];
      }
      for (int view = 0; view < stack[0]; view += L::count)
        for (int x = 0; x < width; x += L::count)
          for (int i = 0; i < count; ++i) {
            start[i][D - 1] = x;
            L::add(image + (first + i) * width + x, streaks.read(view, start[i]), width - x);
          }
    });
  }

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
