// The straight march through windows, as in `Access`. Straight rays let the windows of all planes be
// bounded at once, which leaves a few instructions per sample. The weights are those of `March`.
#pragma once

#include <cmath>

#include "../bundle.hpp"
#include "../slab.hpp"
#include "access.hpp"

namespace tomoflow {

template <class L, int D>
class Window {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;
  static constexpr int kFast = D - 1;
  static constexpr T kSlack = 1.f / 64;  // Covers the rounding of positions up to some 30,000.
  static constexpr int kMostRows = 4;

  // A quantity that is linear in the plane, by its values in the first and last.
  struct Chord {
    T first, last;
    TF_INLINE Real at(Real along) const { return first + along * (last - first); }
  };

  const Slab<T, D> slab;
  const Line<L, D> line;
  const Planes planes;
  // The lowest lane is concave in the plane and the highest convex, so their chords bound them.
  Chord low[D], high[D];

  TF_INLINE Real position(int axis, T plane) const { return line.start[axis] + plane * line.slope[axis]; }
  TF_INLINE T width(int axis) const {
    return greater(high[axis].first - low[axis].first, high[axis].last - low[axis].last);
  }

  // The windows of one register's worth of planes, worked out side by side.
  struct Run {
    Real plane, along;
    Int column, first_row, last_row;
  };

  template <class Visit>
  TF_INLINE void runs(Visit visit) const {
    const T pace = T(1) / greater(planes.last - planes.first, 1);
    for (int first = planes.first; first <= planes.last; first += L::count) {
      Run run{};
      run.plane = T(first) + L::iota();
      run.along = (run.plane - T(planes.first)) * pace;
      run.column = L::floor(L::clamp(low[kFast].at(run.along) - kSlack, -kWindow<L>, slab.size[kFast]));
      if constexpr (D == 3) {
        run.first_row = L::floor(L::clamp(low[1].at(run.along), 0, slab.size[1]));
        run.last_row = -L::floor(-L::clamp(high[1].at(run.along), -1, slab.size[1] - 1));
      }
      visit(run, slab.data + (first - slab.first) * slab.stride[0],
            lesser(planes.last + 1 - first, L::count));
    }
  }

  // Visits the window in each row of a plane that the rays touch, with the row's weight.
  template <class Visit>
  TF_INLINE void rows(const Run& run, T* data, int i, Visit visit) const {
    T* window = data + i * slab.stride[0] + run.column[i];
    if constexpr (D == 2) {
      visit(window, L::all(1));
    } else {
      Real distance = position(1, run.plane[i]) - T(run.first_row[i]);
      for (int row = run.first_row[i]; row <= run.last_row[i]; ++row, distance -= 1)
        visit(window + row * slab.stride[1], L::hat(distance));
    }
  }

  // The rays lie within `reach - 1` of origin + lane * pitch, so `Taps` of them reach a voxel.
  template <int Taps>
  void deposit(Real value, Chord origin, Chord pitch, T reach) const {
    runs([&](const Run& run, T* data, int count) TF_LAMBDA {
      const Real column = L::real(run.column), density = 1 / pitch.at(run.along);
      const Real lead = (column - origin.at(run.along)) * density - reach * L::abs(density) + 1;
      for (int i = 0; i < count; ++i) {
        const Picks<L, Taps> picks(position(kFast, run.plane[i]) - column[i], lead[i], density[i]);
        rows(run, data, i, [&](T* window, Real weight) TF_LAMBDA { picks.add(window, value * weight); });
      }
    });
  }

 public:
  TF_INLINE Window(const Slab<T, D>& slab, const Line<L, D>& line, Planes planes)
      : slab(slab), line(line), planes(planes) {
    TF_UNROLL
    for (int axis = 1; axis < D; ++axis) {
      const Real first = position(axis, planes.first), last = position(axis, planes.last);
      low[axis] = {L::lowest(first), L::lowest(last)};
      high[axis] = {L::highest(first), L::highest(last)};
    }
  }

  TF_INLINE bool fits() const {
    return width(kFast) < kWindow<L> - 2 - 2 * kSlack && (D == 2 || width(1) < kMostRows);
  }

  Real integrate() const {
    Real sum{};
    runs([&](const Run& run, T* data, int count) TF_LAMBDA {
      for (int i = 0; i < count; ++i) {
        const Real x = position(kFast, run.plane[i]);
        const Int left = L::floor(x) - run.column[i];
        const Real fraction = L::fraction(x);
        Real first{}, second{};
        if constexpr (D == 2) first = second = -first;  // Adding to -0 costs nothing.
        rows(run, data, i, [&](const T* window, Real weight) TF_LAMBDA {
          const Real a = L::load(window), b = L::load(window + L::count);
          first += weight * L::pick(a, b, left);
          second += weight * L::pick(a, b, left + 1);
        });
        sum += first + fraction * (second - first);
      }
    });
    return sum * line.step;
  }

  // Returns false, having done nothing, where the rays are too dense or too uneven.
  bool deposit(Real value) const {
    const Real first = position(kFast, planes.first), last = position(kFast, planes.last);
    constexpr int end = L::count - 1;
    const Chord origin{first[0], last[0]};
    const Chord pitch{(first[end] - first[0]) / end, (last[end] - last[0]) / end};
    if (!(pitch.first * pitch.last > 0)) return false;
    const T uneven = L::highest(L::max(L::abs(first - origin.first - L::iota() * pitch.first),
                                       L::abs(last - origin.last - L::iota() * pitch.last)));
    const T reach = 1 + uneven + kSlack / 8;
    const T taps = 2 * reach / lesser(std::abs(pitch.first), std::abs(pitch.last));
    value *= line.step;
    if (taps <= 2) deposit<2>(value, origin, pitch, reach);
    else if (taps <= 3) deposit<3>(value, origin, pitch, reach);
    else if (taps <= 4) deposit<4>(value, origin, pitch, reach);
    else if (taps <= 6) deposit<6>(value, origin, pitch, reach);
    else return false;
    return true;
  }
};

}  // namespace tomoflow
