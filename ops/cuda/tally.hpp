// How threads add to one sum.
//
// Atomic sums of floats depend on the order in which threads arrive. For a result that repeats bit for bit,
// a kernel runs twice: first each sum keeps the size of its largest term, and then the terms are added as
// integers in that unit. Neither depends on the order.
#pragma once

#include "grid.hpp"

namespace tomoflow::cuda {

TF_INLINE void keep_larger(float* peak, float size) {  // Positive floats are ordered as their bits are.
  atomicMax(reinterpret_cast<int*>(peak), __float_as_int(size));
}
TF_INLINE void keep_larger(double* peak, double size) {
  atomicMax(reinterpret_cast<long long*>(peak), __double_as_longlong(size));
}

template <class T>
struct Tally {
  enum Stage { kFloats, kPeaks, kIntegers };

  T* sums;  // The one array into which a launch adds.
  unsigned long long* integers;
  T scale;  // What a term as large as the peak counts.
  int stage;

  // Makes it the tally of this warp, so that the workers need not carry it.
  TF_INLINE void open() const {
    if (lane() == 0) current() = *this;
    __syncwarp();
  }

  template <int Size>
  static TF_INLINE void add(T* to, const int64_t* offset, const T* term) {
    const int stage = current().stage;
    TF_UNROLL
    for (int i = 0; i < Size; ++i) {
      if (term[i] == 0) continue;
      if (stage == kFloats) atomicAdd(to + offset[i], term[i]);
      else add_in_any_order(to + offset[i], term[i]);
    }
  }

  static TF_INLINE void add(T* to, T term) {
    const int64_t here = 0;
    add<1>(to, &here, &term);
  }

 private:
  static TF_INLINE Tally& current() {
    __shared__ Tally of_warp[kWarps];
    return of_warp[threadIdx.x / kLanes];
  }

  static __noinline__ void add_in_any_order(T* to, T term) {
    const Tally& tally = current();
    if (tally.stage == kPeaks) keep_larger(to, fabs(term));
    else atomicAdd(tally.integers + (to - tally.sums), (long long)(term / *to * tally.scale));
  }
};

}  // namespace tomoflow::cuda
