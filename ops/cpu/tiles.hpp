// The transpose of the straight march, where each view's rays are parallel and evenly spaced, and each
// detector row lies level with the slices. A voxel can then name the rays that reach it, so a tile of voxels
// stays in registers while it takes from view after view. The weights are those of `March`.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "../bundle.hpp"
#include "access.hpp"

namespace tomoflow {

template <class L, int D>
class Tiles {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int kFast = D - 1, kPlanes = 8, kViews = 32, kMostTaps = 4, kRim = kWindow<L> + kMostTaps;
  static constexpr double kUnit = 1ll << 32;  // Of columns in fixed point.

  // The rays of one view.
  struct Comb {
    int view, taps;
    // The tile at voxel i of plane k starts at column `origin + i * density + k * shear`.
    int64_t origin, density, shear;
    Real columns;  // Those of its first plane's voxels, from there.
    T advance;     // Theirs, from plane to plane.
    // A ray's weight is `level + gain * fraction`, of the voxel's column.
    T level[kMostTaps], gain[kMostTaps];
    double height, rise;  // The slice of row 0, and the slices per row.
    T step;               // The rays' parameter per plane.
  };

  int rows, columns;
  std::vector<Comb> combs;

  // The sum of the rows of a view that reach a slice, times their weights.
  void collect(const Comb& comb, const T* projections, int slice, T* to) const {
    std::fill_n(to, columns, T(0));
    const double middle = (slice - comb.height) / comb.rise, reach = 1 / std::abs(comb.rise);
    const int first = std::clamp<double>(std::floor(middle - reach) + 1, 0, rows);
    for (int row = first; row < rows && row < middle + reach; ++row) {
      const T weight = comb.step * (1 - std::abs(row - middle) / reach);
      const T* from = projections + (int64_t(comb.view) * rows + row) * columns;
      for (int i = 0; i < columns; i += L::count)
        L::add(to + i, weight * L::load(from + i, columns - i));
    }
  }

  // `Taps` rays reach a voxel. Each has a window of its own, so that all are picked by the same index.
  template <int Taps>
  TF_INLINE void take(const Comb& comb, const T* row, int plane, int voxel, Real* sum) const {
    const int64_t corner = comb.origin + voxel * comb.density + plane * comb.shear, first = corner >> 32;
    if (first < kMostTaps / 2 - kRim || first > columns + 1) return;
    Real column = comb.columns + L::all(uint32_t(corner) >> 8) * T(256 / kUnit);
    row += first + 1 - Taps / 2;
    TF_UNROLL
    for (int k = 0; k < kPlanes; ++k, column += comb.advance) {
      const Real fraction = L::fraction(column);
      const auto whole = L::floor(column);
      TF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) {
        const Real weight = L::max(comb.level[tap] + comb.gain[tap] * fraction, Real{});
        sum[k] += weight * L::pick(L::load(row + tap), L::load(row + tap + L::count), whole);
      }
    }
  }

 public:
  Tiles(int rows, int columns) : rows(rows), columns(columns) {}

  // Takes on a view, as `Bundle` describes it; `a` is that feature of its columns. Returns false where its
  // rays are of another kind, or too dense for a window.
  bool admit(int view, const T* matrix, const T* a, int major) {
    const Order<D> order(major);
    auto entry = [&](int part, int i, int feature) -> double {
      return matrix[(part * D + order.axis[i]) * kFeatures + feature];
    };
    for (int i = 0; i < D; ++i)
      if (entry(1, i, 1) || entry(1, i, 2) || entry(1, i, 3) || entry(0, i, 3)) return false;
    for (int i = 1; i < columns; ++i)
      if (a[i] - a[i - 1] != 1) return false;
    const double slope = entry(1, kFast, 0) / entry(1, 0, 0);
    auto start = [&](int feature) { return entry(0, kFast, feature) - entry(0, 0, feature) * slope; };
    const double pitch = std::abs(start(2)), density = 1 / start(2), shear = -slope * density;
    const double across = (L::count - 1) * density, along = (kPlanes - 1) * shear;
    const double lowest = lesser(across, 0.) + lesser(along, 0.) - 1. / 1024;  // The slack covers rounding.
    const double origin = lowest - a[0] - start(0) * density;
    // Far apart, the rays would magnify the rounding of a column.
    if (!(pitch * kMostTaps >= 2 && pitch <= 8 && std::abs(origin) < 1e8)) return false;
    if (!(std::abs(across) + std::abs(along) < kWindow<L> - 1.01)) return false;

    Comb comb{view, pitch > 1 - 1e-7 ? 2 : kMostTaps, int64_t(origin * kUnit), int64_t(density * kUnit),
              int64_t(shear * kUnit), L::iota() * T(density) - T(lowest), T(shear)};
    for (int tap = 0; tap < comb.taps; ++tap) {
      const int ahead = tap + 1 - comb.taps / 2;
      comb.level[tap] = 1 - std::abs(ahead) * pitch;
      comb.gain[tap] = ahead > 0 ? pitch : -pitch;
    }
    comb.step = 1 / std::abs(entry(1, 0, 0));
    comb.rise = D == 3 ? entry(0, 1, 1) : 1;
    comb.height = D == 3 ? entry(0, 1, 0) - (rows - 1) / 2. * comb.rise : 0;
    if (D == 3 && (entry(1, 1, 0) || entry(0, 1, 2) || start(1) || std::abs(comb.rise) < 1e-6)) return false;
    combs.push_back(comb);
    return true;
  }

  void deposit(const T* projections, const Slab<T, D>& slab) const {
    const int64_t width = columns + 2 * kRim;
    std::vector<T> collected(lesser<int64_t>(kViews, combs.size()) * width);
    for (int slice = 0; slice < (D == 3 ? slab.size[1] : 1); ++slice)
      for (size_t first = 0; first < combs.size(); first += kViews) {
        const int views = lesser<int64_t>(kViews, combs.size() - first);
        for (int i = 0; i < views; ++i)
          collect(combs[first + i], projections, slice, &collected[i * width + kRim]);
        for (int plane = 0; plane < slab.size[0]; plane += kPlanes)
          for (int voxel = 0; voxel < slab.size[kFast]; voxel += L::count) {
            Real sum[kPlanes] = {};
            for (int i = 0; i < views; ++i) {
              const Comb& comb = combs[first + i];
              const T* row = &collected[i * width + kRim];
              if (comb.taps == 2) take<2>(comb, row, slab.first + plane, voxel, sum);
              else take<kMostTaps>(comb, row, slab.first + plane, voxel, sum);
            }
            T* tile = slab.data + plane * slab.stride[0] + slice * slab.stride[1] + voxel;
            TF_UNROLL
            for (int k = 0; k < kPlanes; ++k)
              if (plane + k < slab.size[0]) L::add(tile + k * slab.stride[0], sum[k]);
          }
      }
  }
};

}  // namespace tomoflow
