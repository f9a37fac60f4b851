// The voxels of one line of an image, as the transposed backprojection sees them: in place, or moved.
#pragma once

#include <algorithm>
#include <vector>

#include "../shadow.hpp"
#include "access.hpp"

namespace tomoflow {

// At view v, voxels move by the first D channels of the sum of weights[v, k] * fields[k], and are weighted
// by the last. The fields are multilinear between nodes that are centred on the image, and cover it.
template <class T, int D>
struct Movement {
  const T* fields;   // (field, D + 1, *nodes)
  const T* weights;  // (view, field)
  int count, nodes[D];
  T spacing;  // In voxels.
};

template <class L, int D>
struct StillLine {
  using Real = typename L::Real;

  StillLine(const int*, const Movement<typename L::Scalar, D>&) {}
  TF_INLINE void enter(const Real*, int) {}
  TF_INLINE Real move(Real*, int) const { return L::all(1); }
};

// It reduces the fields to one row of nodes for each line and view, so that a voxel needs only that row.
template <class L, int D>
class MovedLine {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int64_t kStride[1] = {1};

  struct Run {
    Access<L, 1> access;
    Real fraction;
  };

  const int* shape;
  const Movement<T, D>& movement;
  const int width, pitch;
  std::vector<Run> runs;
  std::vector<T> rows;

  Real among_nodes(Real voxel, int axis, typename L::Int& cell) const {
    return tomoflow::among_nodes<L>(voxel, shape[axis], movement.nodes[axis], movement.spacing, cell);
  }

  // Adds a row of nodes. One that ends short of a register is finished by a register that ends with it.
  TF_INLINE void add(T* to, const T* from, T share) const {
    if (width < L::count) return L::add(to, share * L::load(from, width));
    int i = 0;
    for (; i + L::count <= width; i += L::count) L::add(to + i, share * L::load(from + i));
    const int last = width - L::count;
    L::add(to + last, L::iota() < T(i - last) ? Real{} : share * L::load(from + last));
  }

 public:
  MovedLine(const int* shape, const Movement<T, D>& movement)
      : shape(shape),
        movement(movement),
        width(movement.nodes[D - 1]),
        pitch(width + kWindow<L>),
        rows((D + 1) * pitch) {
    for (int x = 0; x < shape[D - 1]; x += L::count) {
      typename L::Int cell;
      const Real fraction = among_nodes(L::min(T(x) + L::iota(), L::all(shape[D - 1] - 1)), D - 1, cell);
      runs.push_back({Access<L, 1>(kStride, &cell), fraction});
    }
  }

  // `voxel` holds the line's coordinates along the other axes.
  void enter(const Real* voxel, int view) {
    T fraction[D], share[1 << (D - 1)] = {};
    int64_t stride[D], first = 0, nodes = width;
    for (int axis = D - 2; axis >= 0; --axis) {
      typename L::Int cell;
      fraction[axis] = among_nodes(voxel[axis], axis, cell)[0];
      first += cell[0] * (stride[axis] = nodes);
      nodes *= movement.nodes[axis];
    }
    spread<D - 1>(share, fraction, T(1));
    std::fill(rows.begin(), rows.end(), T(0));
    for (int k = 0; k < movement.count; ++k)
      if (const T weight = movement.weights[int64_t(view) * movement.count + k]; weight != 0)
        for (int corner = 0; corner < 1 << (D - 1); ++corner) {
          const T* from = movement.fields + k * (D + 1) * nodes + first;
          for (int axis = 0; axis < D - 1; ++axis) from += (corner >> (D - 2 - axis) & 1) * stride[axis];
          for (int channel = 0; channel <= D; ++channel)
            add(&rows[channel * pitch], from + channel * nodes, weight * share[corner]);
        }
  }

  // Moves the run of voxels that starts at `x`, and returns their weights.
  TF_INLINE Real move(Real* voxel, int x) const {
    const Run& run = runs[x / L::count];
    auto channel = [&](int index) TF_LAMBDA {
      Real ends[2];
      run.access.read(&rows[index * pitch], ends);
      return blend<1>(ends, &run.fraction);
    };
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) voxel[axis] += channel(axis);
    return channel(D);
  }
};

}  // namespace tomoflow
