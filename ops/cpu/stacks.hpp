// Several images that share their rays, stored voxel by voxel. Each sample is then located once for all of
// them, and read by plain loads: the lanes run over the images instead of the rays.
#pragma once

#include "spots.hpp"

namespace tomoflow {

// The images in a stack, which fill one cache line.
template <class L>
constexpr int kStack = 64 / sizeof(typename L::Scalar);

// The items of a batch that are worked on together: one, or a stack of up to `kStack`.
struct Items {
  int count = 1;
  int64_t voxels = 0, pixels = 0;  // From one item to the next, in the images and in the projections.
};

// A value for each ray of a bundle and each image of a stack.
template <class L>
class StackedRays {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int kParts = kStack<L> / L::count;

  alignas(64) T values[L::count][kStack<L>] = {};

  template <class Located>
  struct Weights {
    Real of[Located::kMost][Located::kCorners];

    TF_INLINE explicit Weights(const Located& spots) {
      for (int n = 0; n < spots.count; ++n) Located::weights(spots.spot[n], L::all(1), of[n]);
      keep_in_memory(of);
    }
  };

 public:
  // `rays` lanes, each times its `step`, from or to the projections of the items.
  void load(const T* projections, Items items, int rays, Real step) {
    for (int item = 0; item < items.count; ++item)
      for (int lane = 0; lane < rays; ++lane)
        values[lane][item] = projections[item * items.pixels + lane] * step[lane];
  }
  void add_to(T* projections, Items items, int rays, Real step) const {
    for (int item = 0; item < items.count; ++item)
      for (int lane = 0; lane < rays; ++lane)
        projections[item * items.pixels + lane] += values[lane][item] * step[lane];
  }

  // Adds the samples at the spots.
  template <class Located>
  TF_NOINLINE void sum(const Located& spots, const T* data) {
    const Weights<Located> weights(spots);
    const auto offset = spots.offset;
    for (int lane = 0; lane < L::count; ++lane) {
      Real total[2][kParts] = {};  // Two sums, which do not wait for each other.
      for (int n = 0; n < spots.count; ++n) {
        const T* cell = data + spots.spot[n].at[lane];
        TF_UNROLL
        for (int corner = 0; corner < Located::kCorners; ++corner) {
          const T* voxel = cell + offset[corner & ~1] + (corner & 1) * kStack<L>;
          TF_UNROLL
          for (int part = 0; part < kParts; ++part)
            total[corner & 1][part] += weights.of[n][corner][lane] * L::load(voxel + part * L::count);
        }
      }
      TF_UNROLL
      for (int part = 0; part < kParts; ++part)
        L::add(values[lane] + part * L::count, total[0][part] + total[1][part]);
    }
  }

  // The transpose of `sum`.
  template <class Located>
  TF_NOINLINE void add(const Located& spots, T* data) const {
    const Weights<Located> weights(spots);
    const auto offset = spots.offset;
    for (int lane = 0, count = spots.count; lane < L::count; ++lane) {
      Real amount[kParts];
      TF_UNROLL
      for (int part = 0; part < kParts; ++part) amount[part] = L::load(values[lane] + part * L::count);
      for (int n = 0; n < count; ++n) {
        T* cell = data + spots.spot[n].at[lane];
        TF_UNROLL
        for (int corner = 0; corner < Located::kCorners; ++corner) {
          T* voxel = cell + offset[corner & ~1] + (corner & 1) * kStack<L>;
          const T weight = weights.of[n][corner][lane];
          TF_UNROLL
          for (int part = 0; part < kParts; ++part) L::add(voxel + part * L::count, weight * amount[part]);
        }
      }
    }
  }
};

}  // namespace tomoflow
