// CPU launchers of the warp, for one item of a batch. Outputs start as zeros.
#pragma once

#include "../sample.hpp"
#include "threads.hpp"

namespace tomoflow {

template <class L, int D, int Taps>
struct Sampler {
  using T = typename L::Scalar;
  using Real = typename L::Real;
  static constexpr int64_t kTask = 4096;

  const int* shape;
  const T* points;  // (D, count), in voxel indices
  int64_t count;
  Threads threads;

  void sample(const T* image, T* values) const {
    stencils(
        [&](const auto& stencil, int64_t at) { L::store(values + at, stencil.value(image), count - at); });
  }

  // The image's gradient at each point, (D, count): the derivative of `sample` by the points.
  void gradient(const T* image, T* gradients) const {
    stencils([&](const auto& stencil, int64_t at) {
      Real gradient[D];
      stencil.gradient(image, gradient);
      for (int axis = 0; axis < D; ++axis)
        L::store(gradients + axis * count + at, gradient[axis], count - at);
    });
  }

  // Each task owns some planes of the image, and skips the points that do not reach them.
  void transpose(const T* values, T* image) const {
    const int64_t parts = lesser(threads.count, shape[0]);
    threads.each(parts, [&](int64_t part) {
      const int first = cut(shape[0], parts, part), end = cut(shape[0], parts, part + 1);
      for (int64_t at = 0; at < count; at += L::count) {
        const Real plane = L::load(points + at, count - at);
        if (L::any((plane > T(first - Taps / 2)) & (plane < T(end - 1 + Taps / 2))))
          stencil_at(at, first, end).add(image, L::load(values + at, count - at));
      }
    });
  }

  TF_INLINE Stencil<L, D, Taps> stencil_at(int64_t at, int first, int end) const {
    Real position[D];
    for (int axis = 0; axis < D; ++axis) position[axis] = L::load(points + axis * count + at, count - at);
    return Stencil<L, D, Taps>(shape, position, first, end);
  }

  template <class Visit>
  void stencils(Visit visit) const {
    threads.each(divide_up(count, kTask), [&](int64_t task) {
      for (int64_t at = task * kTask; at < lesser(count, (task + 1) * kTask); at += L::count)
        visit(stencil_at(at, 0, shape[0]), at);
    });
  }
};

}  // namespace tomoflow
