// CPU launchers of the warp, for one item of a batch. Outputs start as zeros.
#pragma once

#include "../sample.hpp"
#include "padded.hpp"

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

  void sample(const T* image, T* values) const { read<false>(image, values); }

  // The image's gradient at each point, (D, count): the derivative of `sample` by the points.
  void gradient(const T* image, T* gradients) const { read<true>(image, gradients); }

  // Each task owns some planes of the image, and skips the points that do not reach them.
  void transpose(const T* values, T* image) const {
    accumulate_by_slabs<L, D>(image, shape, 0, shape[0], threads, Taps, [&](const Slab<T, D>& slab) {
      const T before = slab.first - Taps / 2, after = slab.first + slab.size[0] - 1 + Taps / 2;
      runs(0, count, [&](const Real* position, int64_t at, int repeated) TF_LAMBDA {
        if (L::any((position[0] > before) & (position[0] < after)))
          Stencil<L, D, Taps>(slab, position)
              .add(L::iota() < T(repeated) ? Real{} : L::load(values + at, count - at));
      });
    });
  }

  template <bool Gradient>
  void read(const T* image, T* out) const {
    Padded<L, D> padded(shape, 0, 0, shape[0], Taps);
    padded.fill_from(image, threads);
    const int64_t task_size = divide_up(kTask, row()) * row();
    threads.each(divide_up(count, task_size), [&](int64_t task) {
      const int64_t begin = task * task_size;
      runs(begin, lesser(count, begin + task_size), [&](const Real* position, int64_t at, int) TF_LAMBDA {
        Real found[D + 1] = {};
        Stencil<L, D, Taps>(padded.slab, position).template read<Gradient>(found);
        for (int i = 0; i < (Gradient ? D : 1); ++i)
          L::store(out + i * count + at, found[Gradient + i], count - at);
      });
    });
  }

  // Points usually come in rows like the image's, and only neighbours in a row share a window.
  int64_t row() const {
    return count % shape[D - 1] == 0 && shape[D - 1] >= L::count ? shape[D - 1] : L::count;
  }

  // Visits whole rows, one point per lane. A row's last run ends with it, and so repeats some points.
  template <class Visit>
  TF_INLINE void runs(int64_t begin, int64_t end, Visit visit) const {
    for (const int64_t size = row(); begin < end; begin += size)
      for (int64_t next = begin; next < begin + size; next += L::count) {
        const int64_t at = lesser(next, begin + size - L::count);
        Real position[D];
        TF_UNROLL
        for (int axis = 0; axis < D; ++axis) position[axis] = L::load(points + axis * count + at, count - at);
        visit(position, at, next - at);
      }
  }
};

}  // namespace tomoflow
