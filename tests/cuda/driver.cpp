// A stand-in for libcuda that runs a launch on the host.
//
// The threads of a warp are coroutines that take turns, and meet at each operation across lanes. Warps run
// in a new random order each time, as they may on a GPU. A module's image is the path of a shared library.
#undef _FORTIFY_SOURCE  // It forbids jumps between stacks.

#include <dlfcn.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "intrinsics.hpp"

Index threadIdx, blockIdx;

namespace {

enum Status { kSuccess, kNotFound, kNoContext, kBadGrid, kDiverged };
const char* const kMessages[] = {"success", "not found", "no current context", "invalid grid",
                                 "the threads of a warp diverged at an operation across lanes"};
constexpr int kLanes = 32, kEnded = -1, kStack = 1 << 18;

struct Lane {
  jmp_buf resume;
  int site;
} lanes[kLanes];

jmp_buf scheduler;
uint64_t offers[kLanes], published[kLanes];
void (*kernel)(void**);
void** arguments;
int contexts;

void wait_at(int site) {
  Lane& lane = lanes[threadIdx.x % kLanes];
  lane.site = site;
  if (!_setjmp(lane.resume)) _longjmp(scheduler, 1);
}

// What each lane's coroutine runs: the kernel, once for each warp, and in between it rests as ended.
void thread() {
  while (true) {
    wait_at(kEnded);
    kernel(arguments);
  }
}

__attribute__((noinline)) void enter(Lane& lane) {
  if (!_setjmp(scheduler)) _longjmp(lane.resume, 1);
}

__attribute__((noinline)) void start(unsigned lane) {
  static char stacks[kLanes][kStack];
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks[lane], 0, kStack};
  makecontext(&context, thread, 0);
  threadIdx.x = lane;
  if (!_setjmp(scheduler)) setcontext(&context);
}

Status run_warp(unsigned first) {
  do {
    for (int lane = kLanes - 1; lane >= 0; --lane) {  // Lane 0 is last, so that none can rely on its lead.
      threadIdx.x = first + lane;
      enter(lanes[lane]);
    }
    for (const Lane& lane : lanes)
      if (lane.site != lanes[0].site) return kDiverged;
    std::copy_n(offers, kLanes, published);
  } while (lanes[0].site != kEnded);
  return kSuccess;
}

}  // namespace

const uint64_t* exchange(unsigned mask, uint64_t offer, int site) {
  offers[threadIdx.x % kLanes] = offer;
  wait_at(mask == ~0u ? site : threadIdx.x);
  return published;
}

extern "C" {

void* last_stream;

int cuInit(unsigned) { return kSuccess; }

int cuGetErrorString(int status, const char** text) {
  *text = kMessages[status];
  return kSuccess;
}

int cuDeviceGet(int* device, int index) {
  *device = index;
  return kSuccess;
}

// Reports compute capability 8.6.
int cuDeviceGetAttribute(int* value, int attribute, int) {
  constexpr int kComputeCapabilityMajor = 75;
  *value = attribute == kComputeCapabilityMajor ? 8 : 6;
  return kSuccess;
}

// The only context's handle is the address of `contexts`, which counts the pushes that are not yet popped.
int cuDevicePrimaryCtxRetain(void** context, int) {
  *context = &contexts;
  return kSuccess;
}

int cuCtxPushCurrent_v2(void* context) {
  if (context != &contexts) return kNoContext;
  ++contexts;
  return kSuccess;
}

int cuCtxPopCurrent_v2(void**) { return contexts-- ? kSuccess : kNoContext; }

int cuModuleLoadData(void** module, const char* path) {
  if (!contexts) return kNoContext;
  *module = dlopen(path, RTLD_NOW);
  return *module ? kSuccess : kNotFound;
}

int cuModuleGetFunction(void** function, void* module, const char* name) {
  *function = dlsym(module, (std::string("unpack_") + name).c_str());
  return *function ? kSuccess : kNotFound;
}

int cuLaunchKernel(void* function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                   unsigned block_y, unsigned block_z, unsigned, void* stream, void** parameters,
                   void** extra) {
  static std::mt19937 random;
  if (!contexts) return kNoContext;
  if (!blocks || grid_y * grid_z * block_y * block_z != 1 || threads % kLanes || extra) return kBadGrid;
  kernel = reinterpret_cast<void (*)(void**)>(function);
  arguments = parameters;
  last_stream = stream;
  for (unsigned lane = 0; lane < kLanes; ++lane) start(lane);
  std::vector<unsigned> warps(blocks * threads / kLanes);
  std::iota(warps.begin(), warps.end(), 0);
  std::shuffle(warps.begin(), warps.end(), random);
  for (const unsigned warp : warps) {
    blockIdx.x = warp * kLanes / threads;
    if (const Status status = run_warp(warp * kLanes % threads)) return status;
  }
  return kSuccess;
}
}
