// A thread's place in a launch, and the arrays that it is given. `tomoflow.backends.cuda.arguments` mirrors
// every struct that a launch takes, and the compiler checks the two against each other.
#pragma once

#include "../common.hpp"

#ifdef __CUDACC_RTC__
#define TF_OFFSET(type, field) __INTADDR__(&static_cast<type*>(nullptr)->field)
#else
#define TF_OFFSET __builtin_offsetof
#endif

namespace tomoflow::cuda {

constexpr int kLanes = 32, kWarps = 4;  // Of a warp, and of a block.
constexpr unsigned kAllLanes = ~0u;

TF_INLINE int lane() { return threadIdx.x % kLanes; }

// The warp's number in the launch, from which its coordinates are taken, fastest first.
struct Place {
  int64_t rest = int64_t(blockIdx.x) * kWarps + threadIdx.x / kLanes;

  TF_INLINE int64_t take(int64_t size) {
    const int64_t index = rest % size;
    rest /= size;
    return index;
  }

  // The first of a warp's worth of `size` things.
  TF_INLINE int64_t take_lanes(int64_t size) { return take((size + kLanes - 1) / kLanes) * kLanes; }
};

// An array (item, part, ...) whose further axes are contiguous. What a batch shares has a stride of zero.
template <class T>
struct Parts {
  T* data;
  int64_t item_stride, part_stride;

  TF_INLINE T* at(int64_t item, int64_t part = 0) const {
    return data + item * item_stride + part * part_stride;
  }
};

}  // namespace tomoflow::cuda
