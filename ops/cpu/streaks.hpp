// The backprojection through windows, as in `Access`, of voxels that stay in place. The shadow of a run of
// them is a straight streak, so its ends bound it, and the windows of many views are worked out side by side.
// The weights are those of `Shadow`.
#pragma once

#include <vector>

#include "../shadow.hpp"
#include "access.hpp"
#include "threads.hpp"

namespace tomoflow {

template <class L, int D>
class Streaks {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;
  static constexpr int kFast = D - 1, kMostRows = 12;
  static constexpr T kSlack = 1.f / 64;

  // The matrices of a register's worth of views, one in each lane.
  struct Sheaf {
    Real entry[D][D + 1];
  };

  const Slab<T, D> slab;
  const T* matrices;
  std::vector<Sheaf> sheaves;

  TF_NOINLINE Real without_windows(int first, int views, const T* start) const {
    Real voxel[D], sum{};
    for (int axis = 0; axis < D; ++axis) voxel[axis] = start[axis] + T(axis == kFast) * L::iota();
    for (int view = first; view < first + views; ++view)
      sum += Shadow<L, D>(matrices + int64_t(view) * D * (D + 1), view, voxel, L::all(1)).read(slab);
    return sum;
  }

 public:
  Streaks(const Slab<T, D>& projections, const T* matrices)
      : slab(projections), matrices(matrices), sheaves(divide_up(slab.size[0], L::count)) {
    for (int64_t lane = 0; lane < int64_t(sheaves.size()) * L::count; ++lane)
      for (int n = 0; n < D * (D + 1); ++n)
        sheaves[lane / L::count].entry[n / (D + 1)][n % (D + 1)][lane % L::count] =
            matrices[lesser<int64_t>(lane, slab.size[0] - 1) * D * (D + 1) + n];
  }

  // The sum over a register's worth of views from `first`, for the run of voxels from `start`.
  TF_INLINE Real read(int first, const T* start) const {
    const auto& entry = sheaves[first / L::count].entry;
    const int views = lesser(L::count, slab.size[0] - first);
    Real head[D], tail[D], low[D], high[D];
    TF_UNROLL
    for (int i = 0; i < D; ++i) {
      head[i] = entry[i][D];
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis) head[i] += entry[i][axis] * start[axis];
      tail[i] = head[i] + entry[i][kFast] * T(L::count - 1);
    }
    const Real head_nearness = 1 / head[0], tail_nearness = 1 / tail[0];
    Int fits = (head[0] > 0) & (tail[0] > 0);
    TF_UNROLL
    for (int i = 1; i < D; ++i) {
      const Real a = head[i] * head_nearness, b = tail[i] * tail_nearness;
      fits &= L::abs(a - b) < (i == kFast ? kWindow<L> - 2 - 2 * kSlack : kMostRows);
      low[i] = L::min(a, b), high[i] = L::max(a, b);
    }
    if (L::any(~fits)) return without_windows(first, views, start);

    const Int column = L::floor(L::clamp(low[kFast] - kSlack, -kWindow<L>, slab.size[kFast]));
    Int offset = column;
    Real first_row{};
    int rows = 1;  // As many for each view, so that the loop over them is foreseeable.
    if constexpr (D == 3) {
      first_row = L::real(L::floor(L::clamp(low[1], 0, slab.size[1])));
      rows = 1 - floored(L::lowest(first_row - L::clamp(high[1], -1, slab.size[1] - 1)));
      if (rows <= 0) return Real{};
      first_row = L::min(first_row, L::all(slab.size[1] - rows));
      offset += L::truncate(first_row) * int(slab.stride[1]);
    }

    Real sum{};
    const T* view = slab.data + first * slab.stride[0];
    for (int i = 0; i < views; ++i, view += slab.stride[0]) {
      auto along = [&](int axis) TF_LAMBDA { return head[axis][i] + entry[axis][kFast][i] * L::iota(); };
      const Real nearness = 1 / along(0), x = along(kFast) * nearness;
      const Int left = L::floor(x) - column[i];
      const T* window = view + offset[i];
      Real a = L::load(window), b = L::load(window + L::count);
      Real before = L::pick(a, b, left), after = L::pick(a, b, left + 1);
      if constexpr (D == 3) {
        Real distance = along(1) * nearness - first_row[i], weight = L::hat(distance);
        before *= weight, after *= weight;
        for (int row = 1; row < rows; ++row) {
          window += slab.stride[1];
          a = L::load(window), b = L::load(window + L::count), weight = L::hat(distance -= 1);
          before += weight * L::pick(a, b, left);
          after += weight * L::pick(a, b, left + 1);
        }
      }
      sum += nearness * nearness * (before + L::fraction(x) * (after - before));
    }
    return sum;
  }
};

}  // namespace tomoflow
