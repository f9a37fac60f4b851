// CPU launchers of the projector, for one item of a batch. Outputs start as zeros.
#pragma once

#include <algorithm>
#include <vector>

#include "../march.hpp"
#include "padded.hpp"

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
  static constexpr int kView = 2 * D * kFeatures;

  int row_bundles, view_bundles, band_bundles, bands;
  std::vector<T> table;
  std::vector<unsigned> majors;  // Per view, a bit for each axis that is the major one of some ray.

  // A bundle's place in the projections.
  struct Place {
    int view, column, size;
    int64_t offset;
  };

  // A thread's copy of the displacement at one view, and of its range.
  struct Displacement {
    int view = -1;
    std::vector<T> values;
    T lowest[D] = {}, highest[D] = {};
  };

  int64_t field_size() const { return D * lattice.nodes; }
  int64_t padded_columns() const { return int64_t(row_bundles) * L::count; }
  const T* rays_of(int view) const { return parameters.rays + int64_t(view) * kView; }

  // Adds the sum of weights[view, k] * fields[k] to `out`.
  TF_NOINLINE void mix(const T* fields, const T* weights, int view, T* out) const {
    const int64_t size = field_size();
    for (int law = 0; law < parameters.laws; ++law)
      if (const T weight = weights[int64_t(view) * parameters.laws + law]; weight != 0)
        for (int64_t i = 0; i < size; i += L::count)
          L::add(out + i, weight * L::load(fields + law * size + i, size - i), size - i);
  }

  void displace(int view, Displacement& out) const {
    if (!parameters.laws || out.view == view) return;
    out.view = view;
    out.values.assign(field_size(), 0);
    mix(parameters.fields, parameters.weights, view, out.values.data());
    // Bounds the march of a sample that is thrown far outside its grid.
    const T limit = 2 * *std::max_element(shape, shape + D) + 8;
    for (int c = 0; c < D; ++c) {
      Real low{}, high{};
      for (int64_t i = 0; i < lattice.nodes; i += L::count) {
        const Real value = L::load(&out.values[c * lattice.nodes + i], lattice.nodes - i);
        low = L::min(value, low);
        high = L::max(value, high);
      }
      out.lowest[c] = greater(L::lowest(low), -limit);
      out.highest[c] = lesser(L::highest(high), limit);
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
  void bundles(const Slab<T, D>& slab, int major, int view, int begin, int end, Displacement& displacement,
               Visit visit) const {
    if (!(majors[view] >> major & 1)) return;
    displace(view, displacement);
    Lattice<T, D> displaced = lattice;
    displaced.values = displacement.values.data();
    const Order<D> order(major);
    T low[D], high[D];
    for (int i = 0; i < D; ++i) {
      const int first = i == 0 ? slab.first : 0, rim = i > 0 || parameters.laws;
      low[i] = first - rim - displacement.highest[order.axis[i]];
      high[i] = first + slab.size[i] - 1 + rim - displacement.lowest[order.axis[i]];
    }
    for (int index = begin; index < end; ++index) {
      Place place;
      const Bundle<L, D> bundle = bundle_at(view, index, major, place);
      Planes planes = bundle.clip(low, high);
      if (planes.first > planes.last) continue;
      if (parameters.laws) visit(March<L, D, BentPath<L, D>>{slab, bundle, {{bundle}, displaced}, planes}, place);
      else visit(March<L, D, StraightPath<L, D>>{slab, bundle, {bundle}, planes}, place);
    }
  }

  // One task is one band of one view's bundles; the views of a band follow each other.
  template <class Visit>
  void band(const Slab<T, D>& slab, int major, int64_t task, Displacement& displacement, Visit visit) const {
    const int begin = task / views * band_bundles;
    bundles(slab, major, task % views, begin, lesser(begin + band_bundles, view_bundles), displacement, visit);
  }

  template <class Work>
  void for_majors(Work work) const {
    for (int major = 0; major < D; ++major)
      if (std::any_of(majors.begin(), majors.end(), [=](unsigned bits) { return bits >> major & 1; })) work(major);
  }

  // Calls `work(slab, major)` with the whole image laid out for each major axis in turn.
  template <class Work>
  void for_layouts(const T* image, Work work) const {
    for_majors([&](int major) {
      Padded<L, D> padded(shape, major, 0, shape[major]);
      padded.fill_from(image, threads);
      work(padded.slab, major);
    });
  }

  template <class M>
  static constexpr bool has_window = L::permutes && std::is_same_v<M, March<L, D, StraightPath<L, D>>>;

  template <class M>
  static TF_INLINE Real integrate(const M& march) {
    if constexpr (has_window<M>)
      if (const Window<L, D> window(march.slab, march.bundle.line, march.planes); window.fits())
        return window.integrate();
    return march.integrate();
  }

  template <class M>
  static TF_INLINE void deposit(const M& march, Real value) {
    if constexpr (has_window<M>)
      if (const Window<L, D> window(march.slab, march.bundle.line, march.planes);
          window.fits() && window.deposit(value))
        return;
    march.deposit(value);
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
      for (int index = 0; index < view_bundles; ++index) {
        Place place;
        majors[view] |= bundle_at(view, index, 0, place).majors();
      }
    });
  }

  void project(const T* image, T* projections) const {
    for_layouts(image, [&](const Slab<T, D>& slab, int major) {
      threads.share(int64_t(bands) * views, [&](auto next) {
        Displacement displacement;
        for (int64_t task; next(task);)
          band(slab, major, task, displacement, [&](const auto& march, const Place& place) {
            L::add(projections + place.offset, integrate(march), place.size);
          });
      });
    });
  }

  void transpose(const T* projections, T* image) const {
    for_majors([&](int major) {
      accumulate_by_slabs<L, D>(image, shape, major, threads, [&](const Slab<T, D>& slab) {
        Displacement displacement;
        for (int64_t task = 0; task < int64_t(bands) * views; ++task)
          band(slab, major, task, displacement, [&](const auto& march, const Place& place) {
            deposit(march, L::load(projections + place.offset, place.size));
          });
      });
    });
  }

  // The change of the projections under a change of the parameters.
  void push(const T* image, const Parameters<const T>& change, T* projections) const {
    for_layouts(image, [&](const Slab<T, D>& slab, int major) {
      threads.share(views, [&](auto next) {
        Displacement displacement;
        std::vector<T> lattice_change;
        for (int64_t view; next(view);) {
          if (!(majors[view] >> major & 1)) continue;
          lattice_change.assign(field_size(), 0);
          mix(change.fields, parameters.weights, view, lattice_change.data());
          mix(parameters.fields, change.weights, view, lattice_change.data());
          bundles(slab, major, view, 0, view_bundles, displacement, [&](const auto& march, const Place& place) {
            const T* a = change.columns + place.column;
            const auto line = march.bundle.push(rays_of(view), change.rays + view * kView, L::load(a, place.size),
                                                L::load(a + columns, place.size));
            L::add(projections + place.offset, march.push(line, lattice_change.data()), place.size);
          });
        }
      });
    });
  }

  // The gradient by the parameters of the projections' dot product with `cotangent`.
  void pull(const T* image, const T* cotangent, const Parameters<T>& by) const {
    // What all views share is summed over fixed sets of views, so that every run gives the same bits.
    const int64_t parts = lesser(threads.count, views), size = field_size(), shared = parameters.laws * size;
    std::vector<std::vector<T>> sums(parts, std::vector<T>(shared + 2 * columns));
    for_layouts(image, [&](const Slab<T, D>& slab, int major) {
      threads.each(parts, [&](int64_t part) {
        Displacement displacement;
        std::vector<T> by_lattice;
        T *by_fields = sums[part].data(), *by_columns = by_fields + shared;
        for (int64_t view = part; view < views; view += parts) {
          if (!(majors[view] >> major & 1)) continue;
          by_lattice.assign(size, 0);
          bundles(slab, major, view, 0, view_bundles, displacement, [&](const auto& march, const Place& place) {
            Real by_feature[kFeatures] = {};
            const auto by_line = march.pull(L::load(cotangent + place.offset, place.size), by_lattice.data());
            march.bundle.pull(by_line, rays_of(view), by.rays + view * kView, by_feature);
            L::add(by_columns + place.column, by_feature[2], place.size);
            L::add(by_columns + columns + place.column, by_feature[3], place.size);
          });
          unmix(by_lattice.data(), view, by_fields, by.weights);
        }
      });
    });
    for (const auto& sum : sums) {
      for (int64_t i = 0; i < shared; ++i) by.fields[i] += sum[i];
      for (int i = 0; i < 2 * columns; ++i) by.columns[i] += sum[shared + i];
    }
  }

 private:
  // The transpose of `mix`, by the fields and by the weights.
  void unmix(const T* by_lattice, int64_t view, T* by_fields, T* by_weights) const {
    const int64_t size = field_size();
    for (int law = 0; law < parameters.laws; ++law) {
      const int64_t entry = view * parameters.laws + law;
      Real dot{};
      for (int64_t i = 0; i < size; i += L::count) {
        const Real gradient = L::load(by_lattice + i, size - i);
        dot += gradient * L::load(parameters.fields + law * size + i, size - i);
        L::add(by_fields + law * size + i, parameters.weights[entry] * gradient, size - i);
      }
      by_weights[entry] += L::sum(dot);
    }
  }
};

}  // namespace tomoflow
