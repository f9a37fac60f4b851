// The straight march and its transpose, for views that are each a `Comb`. They need no bundles, so a few
// planes stay in the nearest cache for many views; and in the transpose a voxel names the rays that reach
// it, so its sum stays in a register. The weights are those of `March`.
#pragma once

#include <vector>

#include "comb.hpp"
#include "threads.hpp"

namespace tomoflow {

template <class L, int D>
struct Tiles {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int kFast = D - 1, kPlanes = Ramp<L>::kPlanes, kMostTaps = Comb<L, D>::kMostTaps;
  static constexpr int kViews = 24, kRim = kWindow<L> + kMostTaps;

  int rows, columns;
  std::vector<Comb<L, D>> combs;

  void integrate(const Slab<T, D>& slab, T* projections, Threads threads) const {
    const int64_t parts = divide_up(combs.size(), kViews * threads.count) * threads.count;
    threads.each(parts, [&](int64_t part) {
      Lines lines(*this, cut(combs.size(), parts, part), cut(combs.size(), parts, part + 1));
      for (int slice = 0; slice < (D == 3 ? slab.size[1] : 1); ++slice) {
        lines.enter(slice);
        for (int plane = 0; plane < slab.size[0]; plane += kPlanes)
          for (const Line& line : lines.here) {
            const T* data = slab.data + plane * slab.stride[0] + slice * slab.stride[1];
            if (plane + kPlanes <= slab.size[0]) cross(line, slab, data, plane, kPlanes);
            else cross(line, slab, data, plane, slab.size[0] - plane);
          }
        lines.each_row(slice, [&](T* line, int64_t row, T weight) { add(projections + row, line, weight); });
      }
    });
  }

  void deposit(const T* projections, const Slab<T, D>& slab) const {
    for (size_t first = 0; first < combs.size(); first += kViews) {
      Lines lines(*this, first, lesser(first + kViews, combs.size()));
      for (int slice = 0; slice < (D == 3 ? slab.size[1] : 1); ++slice) {
        lines.enter(slice);
        lines.each_row(slice, [&](T* line, int64_t row, T weight) { add(line, projections + row, weight); });
        for (int plane = 0; plane < slab.size[0] && !lines.here.empty(); plane += kPlanes)
          for (int voxel = 0; voxel < slab.size[kFast]; voxel += L::count) {
            Real sum[kPlanes] = {};
            for (const Line& line : lines.here)
              if (line.comb->taps == 2) take<2>(line, slab.first + plane, voxel, sum);
              else take<kMostTaps>(line, slab.first + plane, voxel, sum);
            T* tile = slab.data + plane * slab.stride[0] + slice * slab.stride[1] + voxel;
            TF_UNROLL
            for (int k = 0; k < kPlanes; ++k)
              if (plane + k < slab.size[0]) L::add(tile + k * slab.stride[0], sum[k]);
          }
      }
    }
  }

 private:
  // A view's projection of one slice, with `kRim` zeros on each side.
  struct Line {
    const Comb<L, D>* comb;
    T* values;
  };

  // Those of the views [first, end).
  struct Lines {
    const Tiles& tiles;
    const int first, end;
    const int64_t width;
    std::vector<T> values;
    std::vector<Line> here;  // Of the views that see the slice.

    Lines(const Tiles& tiles, int first, int end)
        : tiles(tiles), first(first), end(end), width(tiles.columns + 2 * kRim) {}

    void enter(int slice) {
      here.clear();
      values.assign((end - first) * width, 0);
      for (int i = first; i < end; ++i) {
        bool seen = false;
        tiles.combs[i].rows_at(slice, tiles.rows, [&](int, T) { seen = true; });
        if (seen) here.push_back({&tiles.combs[i], &values[(i - first) * width + kRim]});
      }
    }

    // Calls `visit(line's values, a row's offset in the projections, its weight)`.
    template <class Visit>
    void each_row(int slice, Visit visit) const {
      for (const Line& line : here)
        line.comb->rows_at(slice, tiles.rows, [&](int row, T weight) {
          visit(line.values, (int64_t(line.comb->view) * tiles.rows + row) * tiles.columns, weight);
        });
    }
  };

  void add(T* to, const T* from, T weight) const {
    for (int i = 0; i < columns; i += L::count)
      L::add(to + i, weight * L::load(from + i, columns - i), columns - i);
  }

  // Adds the samples of all rays in so many planes.
  TF_INLINE void cross(const Line line, const Slab<T, D>& slab, const T* data, int plane, int planes) const {
    const Ramp<L> ramp = line.comb->voxels;
    const int64_t stride = slab.stride[0], width = slab.size[kFast];
    for (int column = 0, end = columns; column < end; column += L::count) {
      const int64_t corner = ramp.corner(column, plane), first = ramp.window(corner);
      if (first <= -kWindow<L> || first >= width) continue;
      Real x = ramp.within(corner), lefts = L::load(line.values + column), rest{};
      const T* window = data + first;
      TF_UNROLL
      for (int k = 0; k < planes; ++k, x += ramp.advance, window += stride) {
        const auto whole = L::floor(x);
        const Real a = L::load(window), b = L::load(window + L::count), left = L::pick(a, b, whole);
        lefts += left;
        rest += L::fraction(x) * (L::pick(a, b, whole + 1) - left);
      }
      L::store(line.values + column, lefts + rest);
    }
  }

  // Each tap has a window of its own, so that all are picked by the same index.
  template <int Taps>
  TF_INLINE void take(const Line& line, int plane, int voxel, Real* sum) const {
    const Comb<L, D>& comb = *line.comb;
    const int64_t corner = comb.columns.corner(voxel, plane), first = comb.columns.window(corner);
    if (first < kMostTaps / 2 - kRim || first > columns + 1) return;
    Real column = comb.columns.within(corner);
    const T* window = line.values + first + 1 - Taps / 2;
    TF_UNROLL
    for (int k = 0; k < kPlanes; ++k, column += comb.columns.advance) {
      const Real fraction = L::fraction(column);
      const auto whole = L::floor(column);
      TF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) {
        const Real weight = L::max(comb.level[tap] + comb.gain[tap] * fraction, Real{});
        sum[k] += weight * L::pick(L::load(window + tap), L::load(window + tap + L::count), whole);
      }
    }
  }
};

}  // namespace tomoflow
