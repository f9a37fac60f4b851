// Runs numbered tasks on several threads.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <system_error>
#include <thread>
#include <vector>

#include "../common.hpp"

namespace tomoflow {

struct Threads {
  int count;
  // The address of GOMP_parallel in the OpenMP runtime that torch has loaded, or 0. Torch's idle
  // threads spin for milliseconds, so threads of our own would compete with them for the cores.
  uintptr_t openmp;

  // No more threads than `samples` of work can keep busy.
  Threads limited_to(double samples) const {
    return {int(lesser<double>(count, 1 + samples / 30000)), openmp};
  }

  // Each thread calls `work(next)` once. `next(task)` fetches a task, or returns false.
  template <class Work>
  void share(int64_t tasks, Work work) const {
    std::atomic<int64_t> taken{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error;
    auto run = [&] {
      try {
        work([&](int64_t& task) { return (task = taken++) < tasks; });
      } catch (...) {
        if (!failed.exchange(true)) error = std::current_exception();
      }
    };
    if (lesser<int64_t>(count, tasks) <= 1) {
      run();
    } else if (openmp) {
      using Parallel = void (*)(void (*)(void*), void*, unsigned, unsigned);
      auto call = [](void* closure) { (*static_cast<decltype(run)*>(closure))(); };
      // A team of torch's own size: the runtime ends the threads that a smaller one leaves out.
      reinterpret_cast<Parallel>(openmp)(call, &run, 0, 0);
    } else {
      std::vector<std::thread> helpers;
      helpers.reserve(count);
      try {
        for (int i = 1; i < lesser<int64_t>(count, tasks); ++i) helpers.emplace_back(run);
      } catch (const std::system_error&) {  // The threads that did start take all the tasks.
      }
      run();
      for (auto& helper : helpers) helper.join();
    }
    if (error) std::rethrow_exception(error);
  }

  template <class Work>
  void each(int64_t tasks, Work work) const {
    share(tasks, [&](auto next) {
      for (int64_t task; next(task);) work(task);
    });
  }

  // Calls `work(job, threads)` for independent jobs: side by side if they are many, and else in turn.
  template <class Work>
  void jobs(int64_t jobs, Work work) const {
    if (jobs >= 4 * count) return each(jobs, [&](int64_t job) { work(job, Threads{1, openmp}); });
    for (int64_t job = 0; job < jobs; ++job) work(job, *this);
  }
};

// The start of part `part` when `size` items are cut into `parts` nearly equal parts.
inline int cut(int64_t size, int64_t parts, int64_t part) { return int(size * part / parts); }

inline int64_t divide_up(int64_t size, int64_t by) { return (size + by - 1) / by; }

}  // namespace tomoflow
