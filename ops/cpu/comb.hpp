// A view whose rays are parallel and evenly spaced, and whose detector rows lie level with the slices. Within
// a slice, a ray's voxel is then linear in its column and plane, and a voxel's column is linear too.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "../bundle.hpp"
#include "access.hpp"

namespace tomoflow {

// A position that is linear in an index and in the plane. One window holds it over a tile, which is a
// register's worth of indices in `kPlanes` planes.
template <class L>
struct Ramp {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int kPlanes = L::count / 2;
  static constexpr double kUnit = 1ll << 32;

  int64_t origin, per_index, per_plane;  // Of a tile's lowest position, in fixed point.
  Real lanes;                            // The positions in its first plane, from there.
  T advance;                             // From plane to plane.

  static std::optional<Ramp> of(double origin, double per_index, double per_plane) {
    const double across = (L::count - 1) * per_index, along = (kPlanes - 1) * per_plane;
    if (!(std::abs(origin) < 1e8 && std::abs(across) + std::abs(along) < kWindow<L> - 2.01)) return {};
    const double lowest = lesser(across, 0.) + lesser(along, 0.) - 1. / 1024;  // The slack covers rounding.
    return Ramp{int64_t((origin + lowest) * kUnit), int64_t(per_index * kUnit), int64_t(per_plane * kUnit),
                L::iota() * T(per_index) - T(lowest), T(per_plane)};
  }

  TF_INLINE int64_t corner(int index, int plane) const {
    return origin + index * per_index + plane * per_plane;
  }
  // Where a tile's window starts, and the positions within it in the tile's first plane.
  static TF_INLINE int64_t window(int64_t corner) { return corner >> 32; }
  TF_INLINE Real within(int64_t corner) const {
    return lanes + L::all(uint32_t(corner) >> 8) * T(256 / kUnit);
  }
};

template <class L, int D>
struct Comb {
  using T = typename L::Scalar;
  static constexpr int kFast = D - 1, kMostTaps = 4;

  Ramp<L> voxels, columns;  // Of the rays, and of the voxels.
  int view, taps;           // The rays that can reach one voxel.
  // The weight of each is `level + gain * fraction`, of the voxel's column, where that is positive.
  T level[kMostTaps], gain[kMostTaps];
  T step;               // The rays' parameter per plane.
  double height, rise;  // The slice of row 0, and the slices per row.

  // Of a view's matrix, as `Bundle` takes it, where the feature `a` counts up from `first_a`. There is none
  // where the rays are of another kind, or too dense or too sparse for a window.
  static std::optional<Comb> of(int view, const T* matrix, int major, int rows, T first_a) {
    const Order<D> order(major);
    auto point = [&](int i, int feature) -> double { return matrix[order.axis[i] * kFeatures + feature]; };
    auto direction = [&](int i, int feature) -> double { return point(i, feature + D * kFeatures); };
    for (int i = 0; i < D; ++i)
      if (direction(i, 1) || direction(i, 2) || direction(i, 3) || point(i, 3)) return {};
    const double slope = direction(kFast, 0) / direction(0, 0);
    auto start = [&](int feature) { return point(kFast, feature) - point(0, feature) * slope; };
    if (D == 3 && (direction(1, 0) || point(1, 2) || start(1) || std::abs(point(1, 1)) < 1e-6)) return {};

    const double pitch = start(2), origin = start(0) + first_a * pitch, gap = std::abs(pitch);
    if (!(gap * kMostTaps >= 2)) return {};
    const auto voxels = Ramp<L>::of(origin, pitch, slope);
    const auto columns = Ramp<L>::of(-origin / pitch, 1 / pitch, -slope / pitch);
    if (!voxels || !columns) return {};
    Comb comb{*voxels, *columns, view, gap > 1 - 1e-7 ? 2 : kMostTaps};
    for (int tap = 0; tap < comb.taps; ++tap) {
      const int ahead = tap + 1 - comb.taps / 2;
      comb.level[tap] = 1 - std::abs(ahead) * gap;
      comb.gain[tap] = ahead > 0 ? gap : -gap;
    }
    comb.step = 1 / std::abs(direction(0, 0));
    comb.rise = D == 3 ? point(1, 1) : 1;
    comb.height = D == 3 ? point(1, 0) - (rows - 1) / 2. * comb.rise : 0;
    return comb;
  }

  // Calls `visit(row, weight)` for the rows that reach a slice.
  template <class Visit>
  TF_INLINE void rows_at(int slice, int rows, Visit visit) const {
    const double middle = (slice - height) / rise, reach = 1 / std::abs(rise);
    for (int row = std::clamp<double>(std::floor(middle - reach) + 1, 0, rows);
         row < rows && row < middle + reach; ++row)
      visit(row, T(step * (1 - std::abs(row - middle) / reach)));
  }
};

}  // namespace tomoflow
