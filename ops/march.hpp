// The projector's four workers, for one bundle along any path: the line integral, its transpose,
// its derivative by the path, and the transpose of that.
#pragma once

#include "paths.hpp"
#include "slab.hpp"

namespace tomoflow {

template <class L, int D, class Path>
struct March {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Point = Knot<L, D>;
  using Sample = Cell<L, D, Path::on_planes>;

  const Slab<T, D> slab;
  const Bundle<L, D>& bundle;
  const Path path;
  const Planes planes;

  Real integrate() const {
    Real sum{};
    segments([&](int, const Point& from, const Point& to) TF_LAMBDA {
      samples(from, to,
              [&](Real, const Sample& cell, Real weight) TF_LAMBDA { sum += weight * cell.value(); });
    });
    return sum * bundle.line.step;
  }

  void deposit(Real value) const {
    value *= bundle.line.step;
    segments([&](int, const Point& from, const Point& to) TF_LAMBDA {
      samples(from, to, [&](Real, const Sample& cell, Real weight) TF_LAMBDA { cell.add(weight * value); });
    });
  }

  // The change of the integral under a change of the line and of the lattice.
  // Here and below, `walker` has a `knot_gradients`: it is this march, or a quicker form of it.
  template <class Walker>
  Real push(const Walker& walker, const Slopes<T, D>& slopes, const Line<L, D>& change,
            const T* lattice_change) const {
    Real sum_change{};
    const Real sum = walker.knot_gradients(slopes, [&](int plane, const Point& gradient) TF_LAMBDA {
      const Point moved = path.push(plane, change, lattice_change);
      sum_change += gradient.weight * moved.weight;
      TF_UNROLL
      for (int i = 0; i < D; ++i) sum_change += gradient.position[i] * moved.position[i];
    });
    return sum_change * bundle.line.step + sum * change.step;
  }

  // Adds the gradients of value * integral by the line, unless that is null, and by the lattice.
  template <class Walker>
  void pull(const Walker& walker, const Slopes<T, D>& slopes, Real value, Line<L, D>* by_line,
            T* by_lattice) const {
    const Real scale = value * bundle.line.step;
    const Real sum = walker.knot_gradients(slopes, [&](int plane, Point gradient) TF_LAMBDA {
      gradient.weight *= scale;
      TF_UNROLL
      for (int i = 0; i < D; ++i) gradient.position[i] *= scale;
      path.pull(plane, gradient, by_line, by_lattice);
    });
    if (by_line) by_line->step += value * sum;
  }

  // Knots lie on multiples of the stride, so the polyline does not depend on the range marched.
  TF_INLINE int first_knot() const {
    return planes.first - (planes.first % path.stride + path.stride) % path.stride;
  }

  template <class Visit>
  TF_INLINE void segments(Visit visit) const {
    Point from{};
    for (int plane = first_knot(); plane - path.stride <= planes.last; plane += path.stride) {
      const Point to = path.at(plane);
      if (plane > planes.first) visit(plane - path.stride, from, to);
      from = to;
    }
  }

  template <class Visit>
  TF_INLINE void samples(const Point& from, const Point& to, Visit visit) const {
    const Slab<T, D> slab = this->slab;  // A copy that no store can change.
    const int stride = path.stride;
    const T pace = T(1) / stride;
    Real along{};
    for (int i = 0; i < stride; ++i, along += pace) {
      Real position[D];
      TF_UNROLL
      for (int axis = 0; axis < D; ++axis)
        position[axis] = from.position[axis] + along * (to.position[axis] - from.position[axis]);
      const Sample cell(slab, position);
      visit(along, cell, from.weight + along * (to.weight - from.weight));
    }
  }

  // Visits each knot with the gradient by it of the sum of samples, and returns that sum.
  template <class Visit>
  TF_INLINE Real knot_gradients(const Slopes<T, D>& slopes, Visit visit) const {
    Real sum{};
    Point carried{};
    int last = 0;
    segments([&](int plane, const Point& from, const Point& to) TF_LAMBDA {
      Point by_from = carried, by_to{};
      samples(from, to, [&](Real along, const Sample& cell, Real weight) TF_LAMBDA {
        Real gradient[D];
        const Real value = cell.value(slopes, gradient);
        sum += weight * value;
        by_from.weight += (1 - along) * value;
        by_to.weight += along * value;
        TF_UNROLL
        for (int axis = 0; axis < D; ++axis) {
          by_from.position[axis] += (1 - along) * weight * gradient[axis];
          by_to.position[axis] += along * weight * gradient[axis];
        }
      });
      visit(plane, by_from);
      carried = by_to;
      last = plane + path.stride;
    });
    visit(last, carried);
    return sum;
  }
};

}  // namespace tomoflow
