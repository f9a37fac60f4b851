// The memory behind a `Slab`: planes of an array, with their axes reordered and zeros around them.
#pragma once

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include <cstring>
#include <limits>
#include <memory>
#include <stdexcept>

#include "../bundle.hpp"
#include "../slab.hpp"
#include "access.hpp"
#include "stacks.hpp"
#include "threads.hpp"

namespace tomoflow {

template <class L>
void require_indexable(int64_t elements) {
  if (elements > std::numeric_limits<typename L::Index>::max())
    throw std::length_error("float32 kernels index at most 2^31 elements; bin the scan, or use float64");
}

// Zeroes new memory. Faulting in a volume page by page would take longer than projecting a few views of it.
inline void zero_fresh(void* memory, size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHuge = 2 << 20;
  const uintptr_t skipped = -reinterpret_cast<uintptr_t>(memory) % kHuge;
  if (bytes > 2 * kHuge)
    madvise(static_cast<char*>(memory) + skipped, (bytes - skipped) / kHuge * kHuge, MADV_HUGEPAGE);
#endif
  std::memset(memory, 0, bytes);
}

// Each voxel holds `Depth` values: one, or those of a stack of arrays.
template <class L, int D, int Depth = 1>
class Padded {
  using T = typename L::Scalar;
  static constexpr int kBlock = 16;  // Planes copied together, so a transposing copy fills cache lines.

  std::unique_ptr<T[]> memory;
  int64_t source_stride[D];

  // Calls `copy(place in the slab, offset in the array, size)` for the runs of one block of planes.
  template <class Copy>
  TF_INLINE void block(int64_t index, Copy copy) const {
    const int begin = index * kBlock, end = lesser(begin + kBlock, slab.size[0]), width = slab.size[D - 1];
    const int64_t plane_stride = slab.stride[0], across = source_stride[0], along = source_stride[D - 1];
    for (int row = 0; row < (D == 3 ? slab.size[1] : 1); ++row) {
      T* to = slab.data + row * slab.stride[1];
      const int64_t from = slab.first * across + row * source_stride[1];
      if (along == 1) {
        const int run = Depth == 1 ? width : 1;
        for (int plane = begin; plane < end; ++plane)
          for (int i = 0; i < width; i += run)
            copy(to + plane * plane_stride + i * Depth, from + plane * across + i, run);
      } else {
        for (int i = 0; i < width; ++i)
          for (int plane = begin; plane < end; ++plane)
            copy(to + plane * plane_stride + i * Depth, from + plane * across + i * along, 1);
      }
    }
  }

 public:
  Slab<T, D> slab;

  // Zeros in place of planes [first, end) across axis `major` of a contiguous array of `shape`,
  // with at least `rim` more before and after each axis.
  Padded(const int* shape, int major, int first, int end, int rim = 2) {
    const Order<D> order(major);
    const int gap = Depth == 1 ? greater(kWindow<L>, rim) : rim;  // Neighbouring rows share their zeros.
    int64_t elements = Depth, start = gap * Depth;
    for (int i = D - 1; i >= 0; --i) {
      source_stride[i] = 1;
      for (int axis = order.axis[i] + 1; axis < D; ++axis) source_stride[i] *= shape[axis];
      slab.size[i] = i == 0 ? end - first : shape[order.axis[i]];
      slab.stride[i] = elements;
      if (i < D - 1) start += rim * elements;
      elements *= slab.size[i] + (i == D - 1 ? gap : 2 * rim);
    }
    require_indexable<L>(elements);
    elements += (2 * gap + 1) * Depth;
    memory.reset(new T[elements]);
    zero_fresh(memory.get(), elements * sizeof(T));
    const int64_t unaligned = -reinterpret_cast<uintptr_t>(memory.get()) / sizeof(T) % Depth;
    slab.data = memory.get() + unaligned + start;
    slab.first = first;
  }

  void fill_from(const T* array, Threads threads, Items items = {}) {
    threads.each(divide_up(slab.size[0], kBlock), [&](int64_t index) {
      block(index, [=](T* run, int64_t at, int size) TF_LAMBDA {
        if constexpr (Depth == 1) std::memcpy(run, array + at, size * sizeof(T));
        else
          for (int item = 0; item < items.count; ++item) run[item] = array[item * items.voxels + at];
      });
    });
  }

  void add_to(T* array, Items items) const {
    for (int64_t index = 0; index < divide_up(slab.size[0], kBlock); ++index)
      block(index, [=](const T* run, int64_t at, int size) TF_LAMBDA {
        if constexpr (Depth == 1) {
          int i = 0;
          for (; i + L::count <= size; i += L::count) L::add(array + at + i, L::load(run + i));
          for (; i < size; ++i) array[at + i] += run[i];
        } else {
          for (int item = 0; item < items.count; ++item) array[item * items.voxels + at] += run[item];
        }
      });
  }
};

// A transpose gives each task a slab of its own, so that no two threads write one voxel.
// Calls `work(slab)` on zeroed slabs of about `thickest` planes at most that together cover `array`, and adds
// them to it.
template <class L, int D, int Depth = 1, class Work>
void accumulate_by_slabs(typename L::Scalar* array, const int* shape, int major, int thickest,
                         Threads threads, int rim, Work work, Items items = {}) {
  const int64_t rounds = divide_up(shape[major], int64_t(thickest) * threads.count);
  const int64_t parts = lesser(rounds * threads.count, divide_up(shape[major], 4));
  threads.each(parts, [&](int64_t part) {
    const Padded<L, D, Depth> padded(shape, major, cut(shape[major], parts, part),
                                     cut(shape[major], parts, part + 1), rim);
    work(padded.slab);
    padded.add_to(array, items);
  });
}

}  // namespace tomoflow
