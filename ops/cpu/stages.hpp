// The march in stages: some knots, then their `Spots`, and then the image. The weights are those of `March`.
#pragma once

#include "../march.hpp"
#include "knots.hpp"
#include "spots.hpp"

namespace tomoflow {

// Calls `visit(spots)` for each stretch of a straight march.
template <class L, int D, class Visit>
TF_INLINE void stretches(const March<L, D, StraightPath<L, D>>& march, Visit visit) {
  using Located = Spots<L, D, true>;
  const auto slab = march.slab;
  const Line<L, D> line = march.bundle.line;
  Located spots(slab);
  for (int first = march.planes.first; first <= march.planes.last; first += Located::kMost) {
    const int count = lesser(march.planes.last + 1 - first, Located::kMost);
    for (int n = 0; n < count; ++n) {
      const Knot<L, D> knot = StraightPath<L, D>::crossing(line, first + n, 1);
      Located::locate(slab, knot.position, (first + n - slab.first) * slab.stride[0], spots.spot[n]);
      spots.spot[n].weight = knot.weight;
    }
    spots.count = count;
    visit(spots);
  }
}

template <class L, int D>
class BentStages {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Point = Knot<L, D>;
  using Located = Spots<L, D, false>;
  static constexpr int kKnots = 8;  // In a stretch. They are at most four planes apart.

  const March<L, D, BentPath<L, D>>& march;
  const int stride, first_plane;
  const KnotWindows<L, D> windows;
  const bool has_windows;

  TF_NOINLINE void find(int plane, int count, Point* knots) const {
    if constexpr (L::permutes)
      if (has_windows) return windows.find(plane, count, knots);
    for (int k = 0; k < count; ++k) knots[k] = march.path.at(plane + k * stride);
  }

  TF_NOINLINE void locate(const Point* knots, int segments, Located& spots) const {
    const Slab<T, D> slab = march.slab;
    const int stride = this->stride;
    const T pace = T(1) / stride;
    auto* spot = spots.spot;
    for (int k = 0; k < segments; ++k) {
      const Point from = knots[k], to = knots[k + 1];
      Real along{};
      for (int i = 0; i < stride; ++i, along += pace, ++spot) {
        Real position[D];
        TF_UNROLL
        for (int axis = 0; axis < D; ++axis)
          position[axis] = from.position[axis] + along * (to.position[axis] - from.position[axis]);
        Located::locate(slab, position, 0, *spot);
        spot->weight = from.weight + along * (to.weight - from.weight);
      }
    }
    spots.count = segments * stride;
  }

  // Sums each spot's gradient into the knots at the ends of its segment. Returns the sum of the samples.
  TF_NOINLINE Real differentiate(const Located& spots, const Slopes<T, D>& slopes, Point* by_knots) const {
    const T* data = march.slab.data;
    Real found[Located::kMost][D + 1];  // The gradient, and then the value.
    for (int n = 0; n < spots.count; ++n) {
      const auto& spot = spots.spot[n];
      Real corner[Located::kCorners];
      spots.expect(data, spot);
      spots.read(data, spot, corner);
      found[n][D] = blend<D>(corner, spot.fraction);
      if (slopes.along[0]) continue;
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis) found[n][axis] = blend<D>(corner, spot.fraction, 1u << axis);
    }
    for (int axis = 0; slopes.along[0] && axis < D; ++axis)
      for (int n = 0; n < spots.count; ++n) found[n][axis] = spots.value(slopes.along[axis], spots.spot[n]);

    const T pace = T(1) / stride;
    Real sum{};
    for (int n = 0; n < spots.count; ++by_knots) {
      Point by_both{}, by_next{};
      Real along{};
      for (int i = 0; i < stride; ++i, ++n, along += pace) {
        const Real weight = spots.spot[n].weight;
        sum += weight * found[n][D];
        by_both.weight += found[n][D];
        by_next.weight += along * found[n][D];
        TF_UNROLL
        for (int axis = 0; axis < D; ++axis) {
          by_both.position[axis] += weight * found[n][axis];
          by_next.position[axis] += along * weight * found[n][axis];
        }
      }
      by_knots->weight += by_both.weight - by_next.weight;
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis)
        by_knots->position[axis] += by_both.position[axis] - by_next.position[axis];
      by_knots[1] = by_next;
    }
    return sum;
  }

  // Calls `visit(first plane, count, gradients)` for runs of knots, and returns the sum of the samples.
  template <class Visit>
  TF_INLINE Real gradient_runs(const Slopes<T, D>& slopes, Visit visit) const {
    Real sum{};
    Point by_knots[kKnots + 1];
    by_knots[0] = Point{};
    int plane = first_plane;
    stretches([&](const Located& spots) TF_LAMBDA {
      const int segments = spots.count / stride;
      sum += differentiate(spots, slopes, by_knots);
      visit(plane, segments, by_knots);
      by_knots[0] = by_knots[segments];
      plane += spots.count;
    });
    visit(plane, 1, by_knots);
    return sum;
  }

 public:
  explicit BentStages(const March<L, D, BentPath<L, D>>& march)
      : march(march),
        stride(march.path.stride),
        first_plane(march.first_knot()),
        windows(march.path.lattice, march.bundle.line, first_plane, march.planes.last + stride),
        has_windows(L::permutes && windows.fits() && !march.path.lattice.conserve_mass) {}

  template <class Visit>
  TF_INLINE void stretches(Visit visit) const {
    Point knots[kKnots + 1];
    Located spots(march.slab);
    find(first_plane, 1, knots);
    for (int plane = first_plane; plane <= march.planes.last; plane += kKnots * stride) {
      const int segments = lesser((march.planes.last - plane) / stride + 1, kKnots);
      find(plane + stride, segments, knots + 1);
      locate(knots, segments, spots);
      visit(spots);
      knots[0] = knots[segments];
    }
  }

  // As `March::knot_gradients`.
  template <class Visit>
  TF_INLINE Real knot_gradients(const Slopes<T, D>& slopes, Visit visit) const {
    return gradient_runs(slopes, [&](int plane, int count, const Point* by_knots) TF_LAMBDA {
      for (int k = 0; k < count; ++k) visit(plane + k * stride, by_knots[k]);
    });
  }

  // As `March::pull`.
  void pull(const Slopes<T, D>& slopes, Real value, Line<L, D>* by_line, T* by_lattice) const {
    if constexpr (L::permutes)
      if (has_windows && !by_line) {
        const Real scale = value * march.bundle.line.step;
        gradient_runs(slopes, [&](int plane, int count, const Point* by_knots)
                                  TF_LAMBDA { windows.pull(plane, count, by_knots, scale, by_lattice); });
        return;
      }
    march.pull(*this, slopes, value, by_line, by_lattice);
  }
};

// The same for a bent march.
template <class L, int D, class Visit>
TF_INLINE void stretches(const March<L, D, BentPath<L, D>>& march, Visit visit) {
  BentStages<L, D>(march).stretches(visit);
}

}  // namespace tomoflow
