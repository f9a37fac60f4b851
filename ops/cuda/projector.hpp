// CUDA launchers of the projector, for the rays of one major axis. A warp marches one bundle, and the
// warps of a block take neighbouring rows. Outputs are added to.
#pragma once

#include "../march.hpp"
#include "lanes.hpp"

namespace tomoflow::cuda {

// What the projection depends on, besides the image. The same layout holds changes and gradients.
template <class T>
struct Parameters {
  Parts<T> rays;      // (item, view, 2, D, 4)
  Parts<T> columns;   // (item, 2, column)
  Parts<T> lattices;  // (item, view, D, *nodes): each view's mix of the fields, in the bundle's order
};

template <class T, int D, bool Bent>
struct Projector {
  using L = Lanes<T>;

  Slab<T, D> slab;        // Without data.
  Lattice<T, D> lattice;  // Without values.
  Parts<T> images;        // (item, frame, ...), laid out as the slab
  int64_t slope_stride;   // From an image to its slope along axis 0, and on to the next; or 0 for none.
  const int* frames;      // The frame that each view reads, or null.
  Parts<T> projections;   // (item, view, row, column)
  Parts<T> reach;         // (item, view, 2, D), as `Bundle::clip` takes it
  Parameters<T> given, varied;
  Tally<T> tally;
  int items, views, rows, columns, major;

  // A thread's ray. One past the detector's edge repeats the last, with no length.
  struct Ray {
    int item, view, column;
    bool inside;
    T* pixel;
    Slopes<T, D> slopes;
  };

  TF_INLINE void apply() const {
    march([&](const auto& march, const Ray& ray) {
      const T integral = march.integrate();
      if (ray.inside) *ray.pixel += integral;
    });
  }

  TF_INLINE void transpose() const {
    tally.open();
    march([&](const auto& march, const Ray& ray) { march.deposit(*ray.pixel); });
  }

  TF_INLINE void push() const {
    march([&](const auto& march, const Ray& ray) {
      const auto line = march.bundle.push(
          given.rays.at(ray.item, ray.view), varied.rays.at(ray.item, ray.view),
          varied.columns.at(ray.item, 0)[ray.column], varied.columns.at(ray.item, 1)[ray.column]);
      const T change = march.push(march, ray.slopes, line, varied.lattices.at(ray.item, ray.view));
      if (ray.inside) *ray.pixel += change;
    });
  }

  TF_INLINE void pull() const {
    tally.open();
    march([&](const auto& march, const Ray& ray) {
      T by_feature[kFeatures] = {};
      Line<L, D> by_line{};
      march.pull(march, ray.slopes, *ray.pixel, &by_line, varied.lattices.at(ray.item, ray.view));
      march.bundle.pull(by_line, given.rays.at(ray.item, ray.view), varied.rays.at(ray.item, ray.view),
                        by_feature);
      Tally<T>::add(varied.columns.at(ray.item, 0) + ray.column, by_feature[2]);
      Tally<T>::add(varied.columns.at(ray.item, 1) + ray.column, by_feature[3]);
    });
  }

  // Calls `visit(march, ray)` if the warp's bundle meets the image.
  template <class Visit>
  TF_INLINE void march(Visit visit) const {
    Place place;
    const int row = place.take(rows), first = place.take_lanes(columns), view = place.take(views);
    if (place.rest >= items) return;
    const int item = place.rest, column = lesser(first + lane(), columns - 1);
    const Bundle<L, D> bundle(given.rays.at(item, view), row - T(rows - 1) / 2,
                              given.columns.at(item, 0)[column], given.columns.at(item, 1)[column],
                              columns - first, major);
    Slab<T, D> image = slab;
    image.data = images.at(item, frames ? frames[view] : 0);
    const Planes planes = bundle.clip(image, Bent ? reach.at(item, view) : nullptr);
    if (planes.first > planes.last) return;

    Ray ray{item, view, column, first + lane() < columns,
            projections.at(item, view) + int64_t(row) * columns + column};
    TF_UNROLL
    for (int i = 0; i < D; ++i)
      ray.slopes.along[i] = slope_stride ? image.data + (1 + bundle.order.axis[i]) * slope_stride : nullptr;
    if constexpr (Bent) {
      Lattice<T, D> displaced = lattice;
      displaced.values = given.lattices.at(item, view);
      visit(March<L, D, BentPath<L, D>>{image, bundle, {{bundle}, displaced}, planes}, ray);
    } else {
      visit(March<L, D, StraightPath<L, D>>{image, bundle, {bundle}, planes}, ray);
    }
  }
};

}  // namespace tomoflow::cuda
