// CPU launchers of the projector, for one item of a batch. Outputs start as zeros.
#pragma once

#include <algorithm>
#include <vector>

#include "../march.hpp"
#include "fields.hpp"
#include "padded.hpp"
#include "stages.hpp"
#include "tiles.hpp"
#include "window.hpp"

namespace tomoflow {

// What the projection depends on, besides the image. The same layout holds changes and gradients.
template <class T>
struct Parameters {
  T* rays;     // (view, 2, D, 4)
  T* columns;  // (2, column): the features `a` and `b`
  T* fields;   // (law, D, *nodes)
  T* weights;  // (view, law); view v is displaced by the sum of weights[v, k] * fields[k]
  int laws;    // None: the rays are straight.
};

template <class T, int D>
struct Setup {
  int shape[D], views, rows, columns;
  Lattice<T, D> lattice;  // Without values.
  Parameters<T> parameters;
  Threads threads;
};

template <class L, int D>
class Projector : Setup<typename L::Scalar, D> {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Base = Setup<T, D>;
  using Base::columns, Base::lattice, Base::parameters, Base::rows, Base::shape, Base::threads, Base::views;
  static constexpr int kView = 2 * D * kFeatures, kBlockBytes = 320 << 10, kAllPlanes = 1 << 29,
                       kSlabPlanes = 48;
  static constexpr int64_t kSlabVoxels = 1 << 20;

  int row_bundles, view_bundles, band_bundles, bands;
  std::vector<T> table;
  std::vector<unsigned> majors;  // Per view, a bit for each axis that is the major one of some ray.

  // A bundle's place in the projections.
  struct Place {
    int view, column, size;
    int64_t offset;
  };

  // The rays of one major axis, and the fields in their order of axes.
  struct Pass {
    int major;
    Fields<L, D> layout;
    std::vector<T> fields;
  };

  // A thread's copy of the displacement at one view, and of its range.
  struct Displacement {
    int view = -1;
    std::vector<T> values;
    T reach[2 * D] = {};
  };

  int64_t voxels() const { return int64_t(shape[0]) * shape[1] * (D == 3 ? shape[D - 1] : 1); }
  Items stack_of(int count) const { return {count, voxels(), int64_t(views) * rows * columns}; }
  int64_t padded_columns() const { return int64_t(row_bundles) * L::count; }
  const T* rays_of(int view) const { return parameters.rays + int64_t(view) * kView; }
  const T* weights_of(int view) const { return parameters.weights + int64_t(view) * parameters.laws; }
  bool takes_part(int view, const Pass& pass) const { return majors[view] >> pass.major & 1; }

  TF_NOINLINE void displace(const Pass& pass, int view, Displacement& out) const {
    if (!parameters.laws || out.view == view) return;
    out.view = view;
    pass.layout.clear(out.values);
    pass.layout.mix(pass.fields, weights_of(view), out.values);
    // Bounds the march of a sample that is thrown far outside its grid.
    const T limit = 2 * *std::max_element(shape, shape + D) + 8;
    for (int c = 0; c < D; ++c) {
      pass.layout.range(out.values, c, out.reach[c], out.reach[D + c]);
      out.reach[c] = greater(out.reach[c], -limit);
      out.reach[D + c] = lesser(out.reach[D + c], limit);
    }
  }

  TF_NOINLINE Bundle<L, D> bundle_at(int view, int index, int major, Place& place) const {
    const int row = index / row_bundles, column = index % row_bundles * L::count;
    place = {view, column, columns - column, (int64_t(view) * rows + row) * columns + column};
    return Bundle<L, D>(rays_of(view), row - T(rows - 1) / 2, L::load(&table[column]),
                        L::load(&table[padded_columns() + column]), place.size, major);
  }

  // Calls `visit(march, place)` for each of a view's bundles in [begin, end) that meets the slab.
  template <class Visit>
  void bundles(const Pass& pass, const Slab<T, D>& slab, int view, int begin, int end,
               Displacement& displacement, Visit visit) const {
    if (!takes_part(view, pass)) return;
    displace(pass, view, displacement);
    Lattice<T, D> displaced = pass.layout.lattice;
    displaced.values = displacement.values.data();
    for (int index = begin; index < end; ++index) {
      Place place;
      const Bundle<L, D> bundle = bundle_at(view, index, pass.major, place);
      const Planes planes = bundle.clip(slab, parameters.laws ? displacement.reach : nullptr);
      if (planes.first > planes.last) continue;
      if (parameters.laws)
        visit(March<L, D, BentPath<L, D>>{slab, bundle, {{bundle}, displaced}, planes}, place);
      else visit(March<L, D, StraightPath<L, D>>{slab, bundle, {bundle}, planes}, place);
    }
  }

  // One task is one band of one view's bundles; the views of a band follow each other.
  template <class Visit>
  void band(const Pass& pass, const Slab<T, D>& slab, int64_t task, Displacement& displacement,
            Visit visit) const {
    const int begin = task / views * band_bundles;
    bundles(pass, slab, task % views, begin, lesser(begin + band_bundles, view_bundles), displacement, visit);
  }

  template <class Work>
  void passes(Work work) const {
    for (int major = 0; major < D; ++major) {
      if (std::none_of(majors.begin(), majors.end(), [=](unsigned bits) { return bits >> major & 1; }))
        continue;
      const Fields<L, D> layout(lattice, parameters.laws, major);
      work(Pass{major, layout, layout.reordered(parameters.fields)});
    }
  }

  // Calls `work(pass, slab, slopes)` with the whole image, and any slopes, laid out for each pass in turn.
  template <class Work>
  void passes_over(const T* image, const T* slopes, Work work) const {
    passes([&](const Pass& pass) {
      std::vector<Padded<L, D>> copies;
      auto lay_out = [&](const T* array) {
        copies.emplace_back(shape, pass.major, 0, shape[pass.major]).fill_from(array, threads);
        return copies.back().slab;
      };
      Slopes<T, D> laid_out{};
      for (int i = 0; slopes && i < D; ++i)
        laid_out.along[i] = lay_out(slopes + Order<D>(pass.major).axis[i] * voxels()).data;
      work(pass, lay_out(image), laid_out);
    });
  }

  // Only if every view of the pass is a comb.
  std::optional<Tiles<L, D>> tiled(const Pass& pass) const {
    const T* a = parameters.columns;
    if (!L::permutes || parameters.laws) return {};
    if (std::adjacent_find(a, a + columns, [](T left, T right) { return right - left != 1; }) != a + columns)
      return {};
    Tiles<L, D> tiles{rows, columns, {}};
    for (int view = 0; view < views; ++view) {
      if (!takes_part(view, pass)) continue;
      const auto comb = Comb<L, D>::of(view, rays_of(view), pass.major, rows, a[0]);
      if (!comb) return {};
      tiles.combs.push_back(*comb);
    }
    return tiles;
  }

  // Straight rays cross the image a block of planes at a time, which stays in cache. Blocks end on knots.
  int block_planes(int depth) const {
    const int64_t row_bytes = (greater(shape[D - 1], shape[D - 2]) + kWindow<L>)*sizeof(T) * depth;
    const int64_t plane_bytes = row_bytes * (D == 3 ? 4 : 1);
    constexpr int knots = StraightPath<L, D>::stride;
    return parameters.laws ? kAllPlanes : greater<int64_t>(kBlockBytes / plane_bytes / knots, 4) * knots;
  }

  // Calls `visit(march, place)` for all bundles, with the threads sharing the views.
  template <class Visit>
  void through_blocks(const Pass& pass, const Slab<T, D>& whole, Visit visit) const {
    const int planes = block_planes(whole.stride[D - 1]);
    for (Slab<T, D> block = whole; block.first < whole.size[0]; block.first += planes) {
      block.data = whole.data + block.first * whole.stride[0];
      block.size[0] = lesser(planes, whole.size[0] - block.first);
      threads.share(int64_t(bands) * views, [&](auto next) {
        Displacement displacement;
        for (int64_t task; next(task);) band(pass, block, task, displacement, visit);
      });
    }
  }

  // The same in one thread, which owns the slab.
  template <class Visit>
  void through_slab(const Pass& pass, const Slab<T, D>& slab, Visit visit) const {
    Displacement displacement;
    for (int64_t task = 0; task < int64_t(bands) * views; ++task) band(pass, slab, task, displacement, visit);
  }

  // The planes in a slab of a transpose. A large volume has thin ones, so the threads hold only a part of it.
  int slab_planes(const Pass& pass, int depth) const {
    const int64_t planes = greater<int64_t>(kSlabPlanes, kSlabVoxels * shape[pass.major] / voxels());
    return D == 3 ? lesser<int64_t>(block_planes(depth), planes) : block_planes(depth);
  }

  template <class M>
  static constexpr bool has_window =
      L::permutes && D == 2 && std::is_same_v<M, March<L, D, StraightPath<L, D>>>;

  template <class M>
  static TF_INLINE Real integrate(const M& march) {
    if constexpr (has_window<M>)
      if (const Window<L> window(march.slab, march.bundle.line, march.planes); window.fits())
        return window.integrate();
    Real sum{};
    stretches(march, [&](const auto& spots) TF_LAMBDA { sum += spots.sum(march.slab.data); });
    return sum * march.bundle.line.step;
  }

  template <class M>
  static TF_INLINE void deposit(const M& march, Real value) {
    if constexpr (has_window<M>)
      if (const Window<L> window(march.slab, march.bundle.line, march.planes);
          window.fits() && window.deposit(value))
        return;
    value *= march.bundle.line.step;
    stretches(march, [&](const auto& spots) TF_LAMBDA { spots.add(march.slab.data, value); });
  }

  // What finds the gradients by a march's knots.
  static const auto& walker(const March<L, D, StraightPath<L, D>>& march) { return march; }
  static auto walker(const March<L, D, BentPath<L, D>>& march) { return BentStages<L, D>(march); }

  template <class... Arguments>
  static void pull_along(const March<L, D, StraightPath<L, D>>& march, Arguments... arguments) {
    march.pull(march, arguments...);
  }
  template <class... Arguments>
  static void pull_along(const March<L, D, BentPath<L, D>>& march, Arguments... arguments) {
    walker(march).pull(arguments...);
  }

 public:
  explicit Projector(const Base& setup) : Base(setup), majors(views) {
    row_bundles = divide_up(columns, L::count);
    view_bundles = rows * row_bundles;
    threads = threads.limited_to(double(views) * rows * columns * *std::max_element(shape, shape + D));
    // A few rows of straight rays meet the same few slices in every view, which then stay in cache.
    // Bent rays take whole views, to mix each view's lattice once.
    band_bundles = lesser<int64_t>(parameters.laws ? view_bundles : 2 * row_bundles,
                                   divide_up(view_bundles, divide_up(4 * threads.count, views)));
    bands = divide_up(view_bundles, band_bundles);

    // The table runs on in a line past the last column, so that the last bundle is even too.
    table.resize(2 * padded_columns());
    for (int feature = 0; feature < 2; ++feature) {
      T* to = &table[feature * padded_columns()];
      std::copy_n(parameters.columns + feature * columns, columns, to);
      for (int i = columns; i < padded_columns(); ++i) to[i] = 2 * to[i - 1] - to[greater(i - 2, 0)];
    }
    threads.each(views, [&](int64_t view) {
      // Where the direction depends on no feature but the first, one bundle speaks for all.
      bool parallel = true;
      for (int n = D * kFeatures; n < kView; ++n) parallel &= n % kFeatures == 0 || rays_of(view)[n] == 0;
      for (int index = 0; index < (parallel ? 1 : view_bundles); ++index) {
        Place place;
        majors[view] |= bundle_at(view, index, 0, place).majors();
      }
    });
  }

  void project(const T* image, T* projections) const {
    passes_over(image, nullptr, [&](const Pass& pass, const Slab<T, D>& whole, const Slopes<T, D>&) {
      if constexpr (L::permutes)
        if (const auto tiles = tiled(pass)) return tiles->integrate(whole, projections, threads);
      through_blocks(pass, whole, [&](const auto& march, const Place& place) {
        L::add(projections + place.offset, integrate(march), place.size);
      });
    });
  }

  void transpose(const T* projections, T* image) const {
    passes([&](const Pass& pass) {
      const auto tiles = tiled(pass);
      auto fill = [&](const Slab<T, D>& slab) {
        if constexpr (L::permutes)
          if (tiles) return tiles->deposit(projections, slab);
        through_slab(pass, slab, [&](const auto& march, const Place& place) {
          deposit(march, L::load(projections + place.offset, place.size));
        });
      };
      accumulate_by_slabs<L, D>(image, shape, pass.major, slab_planes(pass, 1), threads, 2, fill);
    });
  }

  // The same two for a stack of `count` images that follow each other.
  void project_stack(const T* images, T* projections, int count) const {
    const Items items = stack_of(count);
    passes([&](const Pass& pass) {
      Padded<L, D, kStack<L>> stack(shape, pass.major, 0, shape[pass.major]);
      stack.fill_from(images, threads, items);
      through_blocks(pass, stack.slab, [&](const auto& march, const Place& place) {
        StackedRays<L> rays;
        stretches(march, [&](const auto& spots) TF_LAMBDA { rays.sum(spots, march.slab.data); });
        rays.add_to(projections + place.offset, items, lesser(place.size, L::count), march.bundle.line.step);
      });
    });
  }

  void transpose_stack(const T* projections, T* images, int count) const {
    const Items items = stack_of(count);
    passes([&](const Pass& pass) {
      auto fill = [&](const Slab<T, D>& slab) {
        through_slab(pass, slab, [&](const auto& march, const Place& place) {
          StackedRays<L> rays;
          rays.load(projections + place.offset, items, lesser(place.size, L::count), march.bundle.line.step);
          stretches(march, [&](const auto& spots) TF_LAMBDA { rays.add(spots, slab.data); });
        });
      };
      const int planes = slab_planes(pass, kStack<L>);
      accumulate_by_slabs<L, D, kStack<L>>(images, shape, pass.major, planes, threads, 2, fill, items);
    });
  }

  // The change of the projections under a change of the parameters.
  // `slopes`, (D, *shape) or null, stand in for the derivative of the interpolated image.
  void push(const T* image, const T* slopes, const Parameters<const T>& change, T* projections) const {
    passes_over(image, slopes, [&](const Pass& pass, const Slab<T, D>& slab, const Slopes<T, D>& laid_out) {
      const std::vector<T> field_changes = pass.layout.reordered(change.fields);
      threads.share(views, [&](auto next) {
        Displacement displacement;
        std::vector<T> lattice_change;
        for (int64_t view; next(view);) {
          if (!takes_part(view, pass)) continue;
          pass.layout.clear(lattice_change);
          pass.layout.mix(field_changes, weights_of(view), lattice_change);
          pass.layout.mix(pass.fields, change.weights + view * parameters.laws, lattice_change);
          bundles(
              pass, slab, view, 0, view_bundles, displacement, [&](const auto& march, const Place& place) {
                const T* a = change.columns + place.column;
                const auto line = march.bundle.push(rays_of(view), change.rays + view * kView,
                                                    L::load(a, place.size), L::load(a + columns, place.size));
                L::add(projections + place.offset,
                       march.push(walker(march), laid_out, line, lattice_change.data()), place.size);
              });
        }
      });
    });
  }

  // The gradient by the parameters of the projections' dot product with `cotangent`. Without `by.rays`, that
  // by the columns stays zero too.
  void pull(const T* image, const T* slopes, const T* cotangent, const Parameters<T>& by) const {
    passes_over(image, slopes, [&](const Pass& pass, const Slab<T, D>& slab, const Slopes<T, D>& laid_out) {
      // What all views share is summed over fixed sets of views, so that every run gives the same bits.
      const int64_t parts = lesser(threads.count, views);
      std::vector by_fields(parts, std::vector<T>(pass.fields.size()));
      std::vector by_columns(parts, std::vector<T>(2 * columns));
      threads.each(parts, [&](int64_t part) {
        Displacement displacement;
        std::vector<T> by_lattice;
        for (int64_t view = part; view < views; view += parts) {
          if (!takes_part(view, pass)) continue;
          pass.layout.clear(by_lattice);
          bundles(pass, slab, view, 0, view_bundles, displacement,
                  [&](const auto& march, const Place& place) {
                    Line<L, D> by_line{};
                    pull_along(march, laid_out, L::load(cotangent + place.offset, place.size),
                               by.rays ? &by_line : nullptr, by_lattice.data());
                    if (!by.rays) return;
                    Real by_feature[kFeatures] = {};
                    march.bundle.pull(by_line, rays_of(view), by.rays + view * kView, by_feature);
                    L::add(&by_columns[part][place.column], by_feature[2], place.size);
                    L::add(&by_columns[part][columns + place.column], by_feature[3], place.size);
                  });
          pass.layout.unmix(by_lattice, pass.fields, weights_of(view), by_fields[part],
                            by.weights + view * parameters.laws);
        }
      });
      for (int64_t part = 0; part < parts; ++part) {
        pass.layout.add_back(by_fields[part], by.fields);
        for (int i = 0; i < 2 * columns; ++i) by.columns[i] += by_columns[part][i];
      }
    });
  }
};

}  // namespace tomoflow
