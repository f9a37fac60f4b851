// A stretch of a bundle's samples, located in an array but not yet read.
//
// From a position to its value is a long chain of instructions, and a processor overlaps only a few such
// chains. So a march first locates many samples, and then reads them all, in loops that are short.
#pragma once

#include <array>

#include "../slab.hpp"
#include "lanes.hpp"

namespace tomoflow {

// With `OnPlane`, coordinate 0 of each sample is a whole number, and needs no interpolation.
template <class L, int D, bool OnPlane>
class Spots {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Int = typename L::Int;
  using Index = typename L::Index;

 public:
  static constexpr int kMost = 32, kAxes = D - OnPlane, kCorners = 1 << kAxes;
  static constexpr int kAhead = 3 * L::count;

  struct Spot {
    Index at[L::count];  // The offset of each lane's first corner.
    Real fraction[kAxes], weight;
  };

  Spot spot[kMost];
  int count = 0;
  std::array<int64_t, kCorners> offset;  // Of each corner from the first.

  explicit Spots(const Slab<T, D>& slab) {
    for (int corner = 0; corner < kCorners; ++corner) {
      offset[corner] = 0;
      for (int axis = 0; axis < kAxes; ++axis)
        offset[corner] += (corner >> (kAxes - 1 - axis) & 1) * slab.stride[OnPlane + axis];
    }
  }

  // The spot at a position, as `Cell` finds it. `start` is an offset to add: that of any plane.
  static TF_INLINE void locate(const Slab<T, D>& slab, const Real* position, Index start, Spot& out) {
    Int at = start + Int{};
    TF_UNROLL
    for (int axis = OnPlane; axis < D; ++axis) {
      const int first = axis == 0 ? slab.first : 0;
      const Real x = L::clamp(position[axis], T(first - 2), T(first + slab.size[axis]));
      out.fraction[axis - OnPlane] = L::fraction(x);
      at += (L::floor(x) - first) * Index(slab.stride[axis]);
    }
    std::memcpy(out.at, &at, sizeof at);
  }

  // Reading and adding need an array whose last axis is contiguous, so that corners come in pairs.

  TF_INLINE void read(const T* data, const Spot& spot, Real* corner) const {
    TF_UNROLL
    for (int i = 0; i < kCorners; i += 2) L::gather_pairs(data + offset[i], spot.at, corner + i);
  }

  TF_INLINE Real value(const T* data, const Spot& spot) const {
    Real corner[kCorners];
    read(data, spot, corner);
    return blend<kAxes>(corner, spot.fraction);
  }

  // Asks the cache for what the bundles after this one will need.
  TF_INLINE void expect(const T* data, const Spot& spot) const {
    const T* ahead = data + spot.at[0] + kAhead;
    __builtin_prefetch(ahead + offset[kCorners - 2]);
    if constexpr (D == 3) __builtin_prefetch(ahead + offset[kCorners - 4]);
  }

  TF_NOINLINE Real sum(const T* data) const {
    Real total{};
    for (int n = 0; n < count; ++n) {
      expect(data, spot[n]);
      total += spot[n].weight * value(data, spot[n]);
    }
    return total;
  }

  // The transpose of `sum`.
  TF_NOINLINE void add(T* data, Real amount) const {
    typename L::Pairs shares[kMost][kCorners / 2];
    for (int n = 0; n < count; ++n) {
      expect(data, spot[n]);
      Real corner[kCorners];
      weights(spot[n], amount, corner);
      TF_UNROLL
      for (int i = 0; i < kCorners; i += 2) shares[n][i / 2] = typename L::Pairs(corner[i], corner[i + 1]);
    }
    keep_in_memory(shares);
    // A load that overlaps half of a recent store must wait for it. So neighbours are taken far apart.
    constexpr int kApart = L::count < 4 ? L::count : 4;
    const auto offset = this->offset;
    TF_UNROLL
    for (int first_lane = 0; first_lane < kApart; ++first_lane)
      for (int first_spot = 0; first_spot < kApart; ++first_spot)
        for (int n = first_spot, end = count; n < end; n += kApart) {
          TF_UNROLL
          for (int lane = first_lane; lane < L::count; lane += kApart) {
            T* cell = data + spot[n].at[lane];
            keep_in_register(cell);
            TF_UNROLL
            for (int i = 0; i < kCorners; i += 2) shares[n][i / 2].add_to(cell + (i ? offset[i] : 0), lane);
          }
        }
  }

  // Each corner's share of an `amount` at a spot.
  static TF_INLINE void weights(const Spot& spot, Real amount, Real* corner) {
    TF_UNROLL
    for (int i = 0; i < kCorners; ++i) corner[i] = -Real{};  // Adding to -0 costs nothing.
    spread<kAxes>(corner, spot.fraction, amount * spot.weight);
  }
};

}  // namespace tomoflow
