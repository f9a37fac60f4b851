// The backprojection of voxels that may move, a block at a time. A block is a run of voxels along the last
// axis, in all the lines that cross one cell of the movement's lattice. Before the division by the depth, a
// shadow is linear in the displacement. So each view finds the shadows of the four (in 2D two) lines at the
// cell's edges, and those of all other lines lie between them. The weights are those of `Shadow`.
#pragma once

#include <vector>

#include "../shadow.hpp"
#include "lines.hpp"
#include "threads.hpp"

namespace tomoflow {

template <class L, int D>
class Blocks {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  using Index = typename L::Index;
  static constexpr int kFast = D - 1, kEdges = 1 << (D - 1);
  static constexpr int kLines = 16;  // The most that a block has along an axis.
  static constexpr int kViews = 32;  // Summed together, while their shadows stay in the cache.

  // Successive lines within one cell, along one axis.
  struct Span {
    int first, size, cell;
    T fraction[kLines];
  };

  // On each edge of a cell: a point (or its shadow), and then a weight.
  struct Edges {
    Real of[kEdges][D + 1];
  };

  // A field that a view mixes in, and its weight.
  struct Term {
    int field;
    T weight;
  };

  const Slab<T, D> slab;
  const int* shape;
  const T* matrices;
  const Movement<T, D> movement;
  std::vector<Span> spans[2];            // Along z and y. A 2D image has one plane.
  std::vector<std::vector<Term>> terms;  // Of each view.

  std::vector<Span> spans_along(int axis) const {
    std::vector<Span> found;
    for (int line = 0; line < shape[axis]; ++line) {
      typename L::Int cell;
      const Real fraction =
          among_nodes<L>(L::all(line), shape[axis], movement.nodes[axis], movement.spacing, cell);
      if (found.empty() || found.back().cell != cell[0] || found.back().size == kLines)
        found.push_back({line, 0, int(cell[0]), {}});
      found.back().fraction[found.back().size++] = fraction[0];
    }
    return found;
  }

  // The node of an edge along one of the axes but the last.
  static TF_INLINE int node_of(const Span* const* span, int edge, int axis) {
    return span[axis]->cell + (edge >> (D - 2 - axis) & 1);
  }

  // One field on the edges, at the voxels `x` of the last axis.
  void interpolate(int field, const Span* const* span, Real x, Edges& edges) const {
    typename L::Int cell;
    const Real fraction = among_nodes<L>(x, shape[kFast], movement.nodes[kFast], movement.spacing, cell);
    Index at[L::count];
    std::memcpy(at, &cell, sizeof at);
    for (int edge = 0; edge < kEdges; ++edge)
      for (int channel = 0; channel <= D; ++channel) {
        int64_t row = field * (D + 1) + channel;
        for (int axis = 0; axis < kFast; ++axis) row = row * movement.nodes[axis] + node_of(span, edge, axis);
        Real ends[2];
        L::gather_pairs(movement.fields + row * movement.nodes[kFast], at, ends);
        edges.of[edge][channel] = blend<1>(ends, &fraction);
      }
  }

  // Where the edges are without a movement.
  TF_INLINE Edges at_rest(const Span* const* span, Real x) const {
    Edges edges{};
    for (int edge = 0; edge < kEdges; ++edge) {
      for (int axis = 0; axis < kFast; ++axis) {
        const T from_centre = node_of(span, edge, axis) - T(movement.nodes[axis] - 1) / 2;
        edges.of[edge][axis] = L::all(from_centre * movement.spacing + T(shape[axis] - 1) / 2);
      }
      edges.of[edge][kFast] = x;
      edges.of[edge][D] = L::all(movement.count ? 0 : 1);  // Any fields bring the weight.
    }
    return edges;
  }

  // depth * (1, [row,] column) and the weight, on each edge as one view sees it.
  TF_INLINE void cast(int view, const Edges& rest, const Edges* fields, Edges& shadows) const {
    const T* matrix = matrices + int64_t(view) * D * (D + 1);
    TF_UNROLL
    for (int edge = 0; edge < kEdges; ++edge) {
      Real moved[D + 1];
      TF_UNROLL
      for (int i = 0; i <= D; ++i) moved[i] = rest.of[edge][i];
      for (const Term& term : terms[view]) {
        TF_UNROLL
        for (int i = 0; i <= D; ++i) moved[i] += term.weight * fields[term.field].of[edge][i];
      }
      TF_UNROLL
      for (int i = 0; i < D; ++i) {
        Real sum = L::all(matrix[i * (D + 1) + D]);
        TF_UNROLL
        for (int axis = 0; axis < D; ++axis) sum += matrix[i * (D + 1) + axis] * moved[axis];
        shadows.of[edge][i] = sum;
      }
      shadows.of[edge][D] = moved[D];
    }
  }

  // The detector's cells that the lines of one plane of a block fall in.
  struct Cells {
    Index at[kLines][L::count];
    Real fraction[kLines][D - 1], weight[kLines];
  };

  TF_INLINE void locate(const Edges& shadows, T height, const Span& lines, Cells& cells) const {
    Real start[D + 1], change[D + 1];
    TF_UNROLL
    for (int i = 0; i <= D; ++i) {
      auto in_plane = [&](int edge) TF_LAMBDA {
        const Real low = shadows.of[edge][i];
        if constexpr (D == 3) return low + height * (shadows.of[edge + 2][i] - low);
        else return low;
      };
      start[i] = in_plane(0);
      change[i] = in_plane(1) - start[i];
    }
    const T last_column = slab.size[kFast], last_row = slab.size[1];
    const Index row_stride = slab.stride[1];
    for (int line = 0, size = lines.size; line < size; ++line) {
      const T fraction = lines.fraction[line];
      auto channel = [&](int i) TF_LAMBDA { return start[i] + fraction * change[i]; };
      const Real nearness = 1 / channel(0);
      const Real column = L::clamp(channel(kFast) * nearness, -2, last_column);
      auto at = L::floor(column);
      cells.fraction[line][D - 2] = L::fraction(column);
      if constexpr (D == 3) {
        const Real row = L::clamp(channel(1) * nearness, -2, last_row);
        at += L::floor(row) * row_stride;
        cells.fraction[line][0] = L::fraction(row);
      }
      cells.weight[line] = channel(D) * nearness * nearness;
      std::memcpy(cells.at[line], &at, sizeof at);
    }
  }

  TF_INLINE void read(int view, const Cells& cells, int lines, Real* sums) const {
    const T* projection = slab.data + view * slab.stride[0];
    const T* next_row = projection + slab.stride[1];
    for (int line = 0; line < lines; ++line) {
      Real corner[kEdges];
      L::gather_pairs(projection, cells.at[line], corner);
      if constexpr (D == 3) L::gather_pairs(next_row, cells.at[line], corner + 2);
      sums[line] += cells.weight[line] * blend<D - 1>(corner, cells.fraction[line]);
    }
  }

  // Adds the views [first, end) to the block that starts at `x`. `fields` is room for each field's edges.
  void add_block(const Span& planes, const Span& lines, int x, int first, int end,
                 const std::vector<int>& used, Edges* fields, T* image) const {
    const int width = shape[kFast];
    const Span* span[2] = {D == 3 ? &planes : &lines, &lines};
    const Real voxels = L::min(T(x) + L::iota(), L::all(width - 1));
    for (int field : used) interpolate(field, span, voxels, fields[field]);
    const Edges rest = at_rest(span, voxels);

    Real sums[D == 3 ? kLines : 1][kLines];
    for (int plane = 0; plane < planes.size; ++plane) std::fill_n(sums[plane], lines.size, Real{});
    for (int view = first; view < end; ++view) {
      Edges shadows;
      cast(view, rest, fields, shadows);
      for (int plane = 0; plane < planes.size; ++plane) {
        // Two short loops overlap their steps far better than one long one.
        Cells cells;
        locate(shadows, planes.fraction[plane], lines, cells);
        read(view, cells, lines.size, sums[plane]);
      }
    }
    for (int plane = 0; plane < planes.size; ++plane)
      for (int line = 0; line < lines.size; ++line) {
        const int64_t index = int64_t(planes.first + plane) * shape[D - 2] + lines.first + line;
        L::add(image + index * width + x, sums[plane][line], width - x);
      }
  }

  // The fields that the views [first, end) mix.
  std::vector<int> fields_of(int first, int end) const {
    std::vector<int> used;
    for (int view = first; view < end; ++view)
      for (const Term& term : terms[view])
        if (std::find(used.begin(), used.end(), term.field) == used.end()) used.push_back(term.field);
    return used;
  }

 public:
  // A lattice without fields, whose cells are whole blocks.
  static Movement<T, D> no_movement(const int* shape) {
    Movement<T, D> none{nullptr, nullptr, 0, {}, kLines};
    for (int axis = 0; axis < D; ++axis) none.nodes[axis] = divide_up(shape[axis], kLines) + 1;
    return none;
  }

  Blocks(const Slab<T, D>& projections, const int* shape, const T* matrices, const Movement<T, D>& movement)
      : slab(projections), shape(shape), matrices(matrices), movement(movement), terms(slab.size[0]) {
    spans[0] = D == 3 ? spans_along(0) : std::vector<Span>{{0, 1, 0, {}}};
    spans[1] = spans_along(D - 2);
    for (int view = 0; view < slab.size[0]; ++view)
      for (int field = 0; field < movement.count; ++field)
        if (const T weight = movement.weights[int64_t(view) * movement.count + field]; weight != 0)
          terms[view].push_back({field, weight});
  }

  void backproject(T* image, Threads threads) const {
    threads.share(spans[0].size() * spans[1].size(), [&](auto next) {
      std::vector<Edges> fields(movement.count);
      for (int64_t task; next(task);) {
        const Span &planes = spans[0][task / spans[1].size()], &lines = spans[1][task % spans[1].size()];
        for (int first = 0; first < slab.size[0]; first += kViews) {
          const int end = lesser(first + kViews, slab.size[0]);
          const std::vector<int> used = fields_of(first, end);
          for (int x = 0; x < shape[kFast]; x += L::count)
            add_block(planes, lines, x, first, end, used, fields.data(), image);
        }
      }
    });
  }
};

}  // namespace tomoflow
