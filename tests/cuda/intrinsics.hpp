// What CUDA gives a kernel, for a host compiler. driver.cpp runs the threads.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>

#define __global__
#define __launch_bounds__(...)
#define __noinline__ __attribute__((noinline))
#define __shared__ static  // One block runs at a time.

struct Index {
  unsigned x;
};
extern Index threadIdx, blockIdx;

// Waits for the whole warp at the same `site`, and returns what each of its lanes offered.
const uint64_t* exchange(unsigned mask, uint64_t offer, int site);

template <class To, class From>
To bits(From value) {
  To out{};
  std::memcpy(&out, &value, sizeof out < sizeof value ? sizeof out : sizeof value);
  return out;
}

template <class T>
T from_lane(unsigned mask, T value, int lane, int site) {
  const uint64_t* offers = exchange(mask, bits<uint64_t>(value), site);
  return lane < 0 || lane >= 32 ? value : bits<T>(offers[lane]);
}

inline unsigned ballot(unsigned mask, bool holds, int site) {
  const uint64_t* offers = exchange(mask, holds, site);
  unsigned votes = 0;
  for (int lane = 0; lane < 32; ++lane) votes |= unsigned(offers[lane]) << lane;
  return votes;
}

#define __shfl_xor_sync(mask, value, by) from_lane(mask, value, int(threadIdx.x % 32) ^ (by), __LINE__)
#define __shfl_up_sync(mask, value, by) from_lane(mask, value, int(threadIdx.x % 32) - (by), __LINE__)
#define __shfl_down_sync(mask, value, by) from_lane(mask, value, int(threadIdx.x % 32) + (by), __LINE__)
#define __ballot_sync(mask, holds) ballot(mask, holds, __LINE__)
#define __syncwarp() exchange(~0u, 0, __LINE__)
#define __ffs __builtin_ffs
#define __ldg(address) (*(address))
#define __float_as_int bits<int>
#define __double_as_longlong bits<long long>

template <class T, class Term>
void atomicAdd(T* to, Term term) {
  *to += term;
}

template <class T>
void atomicMax(T* to, T value) {
  if (value > *to) *to = value;
}
