// A motion's fields, laid out for rays of one major axis, and each view's mix of them.
#pragma once

#include <vector>

#include "../paths.hpp"
#include "access.hpp"

namespace tomoflow {

template <class L, int D>
class Fields {
  using T = typename L::Scalar;
  using Real = typename L::Real;

  Order<D> order;
  int64_t source_stride[D];
  int laws;

  // Calls `visit(offset here, offset in the image's order of axes)` for every value of every field.
  template <class Visit>
  void pairs(Visit visit) const {
    const int middle = D == 3 ? lattice.size[1] : 1, width = lattice.size[D - 1];
    int64_t here = 0;
    for (int law = 0; law < laws; ++law)
      for (int c = 0; c < D; ++c)
        for (int plane = 0; plane < lattice.size[0]; ++plane)
          for (int row = 0; row < middle; ++row) {
            const int64_t start =
                (law * D + order.axis[c]) * lattice.nodes + plane * source_stride[0] + row * source_stride[1];
            for (int i = 0; i < width; ++i) visit(here++, start + i * source_stride[D - 1]);
          }
  }

 public:
  Lattice<T, D> lattice;  // Without values.

  // `natural` is in the image's order of axes.
  Fields(const Lattice<T, D>& natural, int laws, int major) : order(major), laws(laws), lattice(natural) {
    int64_t stride = 1;
    for (int i = D - 1; i >= 0; --i) {
      const int axis = order.axis[i];
      source_stride[i] = natural.stride[axis];
      lattice.size[i] = natural.size[axis];
      lattice.origin[i] = natural.origin[axis];
      lattice.density[i] = natural.density[axis];
      lattice.stride[i] = stride;
      stride *= lattice.size[i];
    }
  }

  int64_t size() const { return D * lattice.nodes; }

  std::vector<T> reordered(const T* fields) const {
    std::vector<T> out(laws * size());
    pairs([&](int64_t here, int64_t there) { out[here] = fields[there]; });
    return out;
  }

  // The transpose of `reordered`.
  void add_back(const std::vector<T>& gradient, T* fields) const {
    pairs([&](int64_t here, int64_t there) { fields[there] += gradient[here]; });
  }

  void clear(std::vector<T>& mixed) const { mixed.assign(size() + kWindow<L>, 0); }

  // Adds the sum of weights[k] * fields[k] to `mixed`.
  TF_NOINLINE void mix(const std::vector<T>& fields, const T* weights, std::vector<T>& mixed) const {
    T* out = mixed.data();
    for (int64_t law = 0, size = this->size(); law < laws; ++law) {
      const T weight = weights[law], *field = &fields[law * size];
      for (int64_t i = 0; weight != 0 && i < size; i += L::count)
        L::add(out + i, weight * L::load(field + i, size - i));
    }
  }

  // The transpose of `mix`, by the fields and by the weights.
  void unmix(const std::vector<T>& by_mixed, const std::vector<T>& fields, const T* weights,
             std::vector<T>& by_fields, T* by_weights) const {
    for (int64_t law = 0, size = this->size(); law < laws; ++law) {
      Real dot{};
      for (int64_t i = 0; i < size; i += L::count) {
        const Real gradient = L::load(&by_mixed[i]);
        dot += gradient * L::load(&fields[law * size + i], size - i);
        L::add(&by_fields[law * size + i], weights[law] * gradient, size - i);
      }
      by_weights[law] += L::sum(dot);
    }
  }

  // Bounds on one component of a mix, which include zero.
  void range(const std::vector<T>& mixed, int component, T& lowest, T& highest) const {
    Real low{}, high{};
    for (int64_t i = 0; i < lattice.nodes; i += L::count) {
      const Real value = L::load(&mixed[component * lattice.nodes + i], lattice.nodes - i);
      low = L::min(value, low);
      high = L::max(value, high);
    }
    lowest = L::lowest(low);
    highest = L::highest(high);
  }
};

}  // namespace tomoflow
