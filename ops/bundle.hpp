// A bundle is one ray per lane, from neighbouring columns of one detector row.
//
// A view is a matrix (2, D, 4): a ray's point and its direction, in voxel indices, are both linear
// in the features (1, row, a, b) of its pixel, where `a` and `b` come from a table of the columns.
// That one form holds parallel, fan and cone beams, flat and arc detectors, and affine motion.
// A ray takes one sample in each plane across its major axis (Joseph, 1982).
#pragma once

#include "slab.hpp"

namespace tomoflow {

constexpr int kFeatures = 4;

// A later axis must lead by this factor to be the major one, so rounding does not decide at 45°.
constexpr double kMajorLead = 1.001;

// The axes of the image in the order that rays of one major axis use: that axis, then the rest.
template <int D>
struct Order {
  int axis[D];
  TF_INLINE explicit Order(int major) {
    axis[0] = major;
    for (int i = 1; i < D; ++i) axis[i] = i <= major ? i - 1 : i;
  }
};

// Where a bundle crosses plane k: at start + k * slope. A sample stands for `step` of the ray's
// parameter. The same type holds a change of a line, or a gradient by it.
template <class L, int D>
struct Line {
  typename L::Real start[D], slope[D], step;
};

// An inclusive range of planes.
struct Planes {
  int first, last;
};

template <class L, int D>
struct Bundle {
  using T = typename L::Scalar;
  using Real = typename L::Real;

  Order<D> order;
  Real feature[kFeatures];
  Real leader;           // Each ray's major axis, or -1 past the detector's edge.
  Real point0, inverse;  // The point's coordinate 0, and 1 / the direction's.
  Line<L, D> line;       // Its step is zero in lanes whose ray has another major axis.

  // `columns` counts the lanes that lie on the detector.
  TF_INLINE Bundle(const T* view, T row, Real a, Real b, int columns, int major)
      : order(major), feature{L::all(1), L::all(row), a, b} {
    Real lead{};
    leader = L::all(-1);
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) {
      const Real size = L::abs(dot(view + (D + axis) * kFeatures, feature));
      const auto leads = size > T(kMajorLead) * lead;
      leader = leads ? L::all(axis) : leader;
      lead = leads ? size : lead;
    }
    leader = L::iota() < T(columns) ? leader : L::all(-1);
    const Real direction0 = component(view, 1, 0, feature);
    inverse = 2 * L::abs(direction0) > lead ? 1 / direction0 : Real{};
    point0 = component(view, 0, 0, feature);
    line.step = leader == T(major) ? L::abs(inverse) : Real{};
    line.start[0] = Real{};
    line.slope[0] = L::all(1);
    TF_UNROLL
    for (int i = 1; i < D; ++i) {
      line.slope[i] = component(view, 1, i, feature) * inverse;
      line.start[i] = component(view, 0, i, feature) - point0 * line.slope[i];
    }
  }

  // A bit for each axis that is the major one of some ray.
  TF_INLINE unsigned majors() const {
    unsigned bits = 0;
    TF_UNROLL
    for (int axis = 0; axis < D; ++axis) bits |= unsigned(L::any(leader == T(axis))) << axis;
    return bits;
  }

  // The planes in which some ray can meet the slab. `reach` is null for straight rays, and else holds the
  // lowest displacement along each axis, then the highest.
  TF_NOINLINE Planes clip(const Slab<T, D>& slab, const T* reach) const {
    T low[D], high[D];
    TF_UNROLL
    for (int i = 0; i < D; ++i) {
      const int first = i == 0 ? slab.first : 0, rim = i > 0 || reach;
      low[i] = first - rim - (reach ? reach[D + i] : 0);
      high[i] = first + slab.size[i] - 1 + rim - (reach ? reach[i] : 0);
    }
    Real enter = L::all(low[0]), leave = L::all(high[0]);
    TF_UNROLL
    for (int i = 1; i < D; ++i) {
      const Real rate = 1 / (L::abs(line.slope[i]) > T(1e-12) ? line.slope[i] : L::all(T(1e-12)));
      // The slack keeps a ray that runs exactly along the border, where the derivative is not zero.
      const Real a = (low[i] - T(0.01) - line.start[i]) * rate, b = (high[i] - line.start[i]) * rate;
      enter = L::max(L::min(a, b), enter);
      leave = L::min(L::max(a, b), leave);
    }
    const auto hits = (line.step > 0) & (enter <= leave);
    if (!L::any(hits)) return {0, -1};
    return {-floored(-L::lowest(hits ? enter : L::all(high[0]))),
            floored(L::highest(hits ? leave : L::all(low[0])))};
  }

  // The change of the line under a change of the view and of the column table.
  TF_INLINE Line<L, D> push(const T* view, const T* view_change, Real a_change, Real b_change) const {
    const Real feature_change[kFeatures] = {Real{}, Real{}, a_change, b_change};
    auto change = [&](int part, int i) TF_LAMBDA {
      return component(view_change, part, i, feature) + component(view, part, i, feature_change);
    };
    Line<L, D> out{};
    out.step = -line.step * inverse * change(1, 0);
    TF_UNROLL
    for (int i = 1; i < D; ++i) {
      out.slope[i] = (change(1, i) - line.slope[i] * change(1, 0)) * inverse;
      out.start[i] = change(0, i) - change(0, 0) * line.slope[i] - point0 * out.slope[i];
    }
    return out;
  }

  // The transpose of `push`: adds to the gradients by the view and by the features.
  TF_INLINE void pull(const Line<L, D>& by_line, const T* view, T* by_view, Real* by_feature) const {
    Real by[2][D] = {};
    by[1][0] = -line.step * inverse * by_line.step;
    TF_UNROLL
    for (int i = 1; i < D; ++i) {
      by[0][i] = by_line.start[i];
      by[0][0] -= line.slope[i] * by_line.start[i];
      by[1][i] = (by_line.slope[i] - point0 * by_line.start[i]) * inverse;
      by[1][0] -= line.slope[i] * by[1][i];
    }
    TF_UNROLL_ON_GPU
    for (int n = 0; n < 2 * D * kFeatures; ++n) {
      const int part = n / kFeatures / D, i = n / kFeatures % D, f = n % kFeatures;
      const int entry = (part * D + order.axis[i]) * kFeatures + f;
      L::add_sum(by_view + entry, by[part][i] * feature[f]);
      by_feature[f] += by[part][i] * view[entry];
    }
  }

 private:
  static TF_INLINE Real dot(const T* row, const Real* x) {
    return row[0] * x[0] + row[1] * x[1] + row[2] * x[2] + row[3] * x[3];
  }
  TF_INLINE Real component(const T* view, int part, int i, const Real* x) const {
    return dot(view + (part * D + order.axis[i]) * kFeatures, x);
  }
};

}  // namespace tomoflow
