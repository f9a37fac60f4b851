// A bent path's knots through windows of its lattice, as in `Access`. The rays cross the lattice straight,
// so the windows of many knots are worked out side by side. The positions are those of `BentPath`.
#pragma once

#include "../paths.hpp"
#include "lanes.hpp"

namespace tomoflow {

template <class L, int D>
class KnotWindows {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;
  static constexpr int kFast = D - 1;
  static constexpr T kSlack = 1.f / 256;  // In cells. It covers the rounding of positions.

  const Lattice<T, D> lattice;
  const Line<L, D> line;
  Real start[D], slope[D];  // Of the rays, in cells.
  // The lowest lane is concave in the plane and the highest convex, so their chords bound them.
  T low[D], low_slope[D], high[D], high_slope[D];
  bool is_narrow;

  // The windows of a register's worth of knots, one in each lane.
  struct Run {
    Real plane, onward;     // `onward` is the weight of the second plane of nodes.
    Real column, row;       // Of the window's first node.
    Int offset, more_rows;  // That node in the lattice, and the rows after its own.
  };

  TF_INLINE Real clamped(Real cells, int axis) const { return L::clamp(cells, 0, lattice.size[axis] - 1); }
  TF_INLINE Real among_nodes(int axis, T plane) const {
    return clamped(start[axis] + plane * slope[axis], axis);
  }

  TF_INLINE Run run_from(int first) const {
    Run run{};
    run.plane = T(first) + L::iota() * T(lattice.knot_stride);
    const Real depth = clamped((run.plane - lattice.origin[0]) * lattice.density[0], 0);
    const Int layer = L::truncate(L::min(depth, L::all(lattice.size[0] - 2)));
    run.onward = depth - L::real(layer);
    const Int column = L::truncate(clamped(low[kFast] + run.plane * low_slope[kFast] - kSlack, kFast));
    run.column = L::real(column);
    run.offset = layer * int(lattice.stride[0]) + column;
    if constexpr (D == 3) {
      const Int row = L::truncate(clamped(low[1] + run.plane * low_slope[1], 1));
      run.row = L::real(row);
      run.more_rows = -L::floor(-clamped(high[1] + run.plane * high_slope[1], 1)) - row;
      run.offset += row * int(lattice.stride[1]);
    }
    keep_in_memory(&run);
    return run;
  }

  // Visits each row of a knot's window, by its offset in the lattice and its weight for each lane.
  template <class Visit>
  TF_INLINE void rows(const Run& run, int k, Visit visit) const {
    if constexpr (D == 2) {
      visit(run.offset[k], L::all(1));
    } else {
      Real distance = among_nodes(1, run.plane[k]) - run.row[k];
      for (int row = 0; row <= run.more_rows[k]; ++row, distance -= 1)
        visit(run.offset[k] + row * lattice.stride[1], L::hat(distance));
    }
  }

 public:
  // For the knots in the planes from `first` to `last`.
  KnotWindows(const Lattice<T, D>& lattice, const Line<L, D>& line, int first, int last)
      : lattice(lattice), line(line) {
    const T pace = T(1) / greater(last - first, 1);
    TF_UNROLL
    for (int axis = 1; axis < D; ++axis) {
      start[axis] = (line.start[axis] - lattice.origin[axis]) * lattice.density[axis];
      slope[axis] = line.slope[axis] * lattice.density[axis];
      const Real near = start[axis] + T(first) * slope[axis], far = start[axis] + T(last) * slope[axis];
      const T lowest[] = {L::lowest(near), L::lowest(far)}, highest[] = {L::highest(near), L::highest(far)};
      low_slope[axis] = (lowest[1] - lowest[0]) * pace;
      low[axis] = lowest[0] - first * low_slope[axis];
      high_slope[axis] = (highest[1] - highest[0]) * pace;
      high[axis] = highest[0] - first * high_slope[axis];
      is_narrow = greater(highest[0] - lowest[0], highest[1] - lowest[1]) < L::count - 2 - 2 * kSlack;
    }
  }

  // Whether one register holds all the nodes of a row that a knot needs.
  bool fits() const { return is_narrow; }

  // Finds `count` knots from the plane `first` on, where `count` is at most a register's worth.
  TF_NOINLINE void find(int first, int count, Knot<L, D>* __restrict knots) const {
    const Run run = run_from(first);
    for (int k = 0; k < count; ++k) {
      const Real x = among_nodes(kFast, run.plane[k]) - run.column[k];
      const Int left = L::truncate(x);
      const Real fraction = x - L::real(left), onward = L::all(run.onward[k]);
      Knot<L, D> knot = StraightPath<L, D>::crossing(line, run.plane[k], 1);
      rows(run, k, [&](int64_t offset, Real weight) TF_LAMBDA {
        TF_UNROLL
        for (int c = 0; c < D; ++c) {
          const T* window = lattice.values + c * lattice.nodes + offset;
          const Real layers[] = {L::load(window), L::load(window + lattice.stride[0])};
          const Real nodes = blend<1>(layers, &onward);
          const Real ends[] = {L::pick(nodes, left), L::pick(nodes, left + 1)};
          knot.position[c] += weight * blend<1>(ends, &fraction);
        }
      });
      knots[k] = knot;
    }
  }

  // The transpose of `find`, by the lattice, with the gradients times `scale`.
  TF_NOINLINE void pull(int first, int count, const Knot<L, D>* by_knots, Real scale, T* by_lattice) const {
    const Run run = run_from(first);
    for (int k = 0; k < count; ++k) {
      const Real x = among_nodes(kFast, run.plane[k]) - run.column[k];
      keep_in_memory(&x);
      Real hats[L::count];  // Of each lane, over the window's nodes.
      TF_UNROLL
      for (int lane = 0; lane < L::count; ++lane) hats[lane] = L::hat(L::iota() - x[lane]);
      rows(run, k, [&](int64_t offset, Real weight) TF_LAMBDA {
        Real amounts[D];
        TF_UNROLL
        for (int c = 0; c < D; ++c) amounts[c] = scale * weight * by_knots[k].position[c];
        keep_in_memory(amounts);
        TF_UNROLL
        for (int c = 0; c < D; ++c) {
          Real nodes = amounts[c][0] * hats[0];
          TF_UNROLL
          for (int lane = 1; lane < L::count; ++lane) nodes += amounts[c][lane] * hats[lane];
          T* window = by_lattice + c * lattice.nodes + offset;
          L::add(window, (1 - run.onward[k]) * nodes);
          L::add(window + lattice.stride[0], run.onward[k] * nodes);
        }
      });
    }
  }
};

}  // namespace tomoflow
