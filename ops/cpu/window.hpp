// The straight march across a slice through windows, as in `Access`. Straight rays let the windows of all
// planes be bounded at once, which leaves a few instructions per sample. The weights are those of `March`.
#pragma once

#include <cmath>

#include "../bundle.hpp"
#include "../slab.hpp"
#include "access.hpp"

namespace tomoflow {

template <class L>
class Window {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;
  static constexpr T kSlack = 1.f / 64;  // Covers the rounding of positions up to some 30,000.

  // A quantity that is linear in the plane, by its values in the first and last.
  struct Chord {
    T first, last;
    TF_INLINE Real at(Real along) const { return first + along * (last - first); }
  };

  const Slab<T, 2> slab;
  const Line<L, 2> line;
  const Planes planes;
  // The lowest lane is concave in the plane and the highest convex, so their chords bound them.
  Chord low, high;

  TF_INLINE Real position(T plane) const { return line.start[1] + plane * line.slope[1]; }

  // The windows of one register's worth of planes, worked out side by side.
  struct Run {
    Real plane, along;
    Int column;
  };

  template <class Visit>
  TF_INLINE void runs(Visit visit) const {
    const T pace = T(1) / greater(planes.last - planes.first, 1);
    for (int first = planes.first; first <= planes.last; first += L::count) {
      Run run{};
      run.plane = T(first) + L::iota();
      run.along = (run.plane - T(planes.first)) * pace;
      run.column = L::floor(L::clamp(low.at(run.along) - kSlack, -kWindow<L>, slab.size[1]));
      visit(run, slab.data + (first - slab.first) * slab.stride[0],
            lesser(planes.last + 1 - first, L::count));
    }
  }

  // The rays lie within `reach - 1` of origin + lane * pitch, so `Taps` of them reach a voxel.
  template <int Taps>
  void deposit(Real value, Chord origin, Chord pitch, T reach) const {
    runs([&](const Run& run, T* data, int count) TF_LAMBDA {
      const Real column = L::real(run.column), density = 1 / pitch.at(run.along);
      const Real lead = (column - origin.at(run.along)) * density - reach * L::abs(density) + 1;
      for (int i = 0; i < count; ++i) {
        const Picks<L, Taps> picks(position(run.plane[i]) - column[i], lead[i], density[i]);
        picks.add(data + i * slab.stride[0] + run.column[i], value);
      }
    });
  }

 public:
  TF_INLINE Window(const Slab<T, 2>& slab, const Line<L, 2>& line, Planes planes)
      : slab(slab), line(line), planes(planes) {
    const Real first = position(planes.first), last = position(planes.last);
    low = {L::lowest(first), L::lowest(last)};
    high = {L::highest(first), L::highest(last)};
  }

  TF_INLINE bool fits() const {
    return greater(high.first - low.first, high.last - low.last) < kWindow<L> - 2 - 2 * kSlack;
  }

  Real integrate() const {
    Real sum{};
    runs([&](const Run& run, T* data, int count) TF_LAMBDA {
      for (int i = 0; i < count; ++i) {
        const Real x = position(run.plane[i]);
        const Int left = L::floor(x) - run.column[i];
        const T* window = data + i * slab.stride[0] + run.column[i];
        const Real a = L::load(window), b = L::load(window + L::count), first = L::pick(a, b, left);
        sum += first + L::fraction(x) * (L::pick(a, b, left + 1) - first);
      }
    });
    return sum * line.step;
  }

  // Returns false, having done nothing, where the rays are too dense or too uneven.
  bool deposit(Real value) const {
    const Real first = position(planes.first), last = position(planes.last);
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
