// CUDA launchers of the warp. A thread takes one point.
#pragma once

#include "../sample.hpp"
#include "lanes.hpp"

namespace tomoflow::cuda {

template <class T, int D, bool Cubic>
struct Sampler {
  Slab<T, D> slab;  // Without data.
  Parts<T> images;  // (item, 1, ...), laid out as the slab
  Parts<T> points;  // (item, D, point)
  Parts<T> values;  // (item, 1, point), or (item, D, point) for the gradient
  Tally<T> tally;
  int64_t count;
  int items;

  TF_INLINE void apply() const { read<false>(); }

  // The image's gradient at each point: the derivative of `apply` by the points.
  TF_INLINE void gradient() const { read<true>(); }

  TF_INLINE void transpose() const {
    tally.open();
    around([&](const auto& stencil, int item, int64_t point) {
      stencil.add(point < count ? values.at(item)[point] : 0);
    });
  }

  template <bool Gradient>
  TF_INLINE void read() const {
    around([&](const auto& stencil, int item, int64_t point) {
      T found[D + 1] = {};
      stencil.template read<Gradient>(found);
      TF_UNROLL
      for (int i = 0; i < (Gradient ? D : 1); ++i)
        if (point < count) values.at(item, i)[point] = found[Gradient + i];
    });
  }

  // Calls `visit(stencil, item, point)`. A thread past the last point has that one's stencil.
  template <class Visit>
  TF_INLINE void around(Visit visit) const {
    Place place;
    const int64_t point = place.take_lanes(count) + lane();
    if (place.rest >= items) return;
    T position[D];
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis)
      position[axis] = points.at(place.rest, axis)[lesser(point, count - 1)];
    Slab<T, D> image = slab;
    image.data = images.at(place.rest);
    visit(Stencil<Lanes<T>, D, Cubic ? 4 : 2>(image, position), place.rest, point);
  }
};

}  // namespace tomoflow::cuda
