// The Python module, built once for each instruction set. Every array is contiguous and starts with
// a batch axis, of the output's size or of size 1. `tomoflow.backends.native` allocates the outputs
// and owns the agreement of the other axes.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <array>

#include "backprojector.hpp"
#include "lanes.hpp"
#include "projector.hpp"
#include "sampler.hpp"
#include "spokes.hpp"

namespace nb = nanobind;

namespace tomoflow {
namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using Arrays = std::array<Array<T>, 4>;  // In the order of `Parameters`.
template <class T>
using One = std::array<Array<T>, 1>;  // The parameters of a kernel that has only one.
using Team = std::pair<int, uintptr_t>;

// One item of the batch, or null if it is empty.
template <class T>
T* item(const Array<T>& array, size_t index) {
  if (!array.size()) return nullptr;
  return array.data() + (array.shape(0) == 1 ? 0 : index * (array.size() / array.shape(0)));
}

// A run of views that read the same image, in one item of the batch.
struct Run {
  size_t item, image, view;
  int stacked;  // So many items from that one on, if they are worked on as a stack, or else 0.

  // The run's part of an array (batch, view, ...).
  template <class T>
  T* views(const Array<T>& array) const {
    T* data = tomoflow::item(array, item);
    return data ? data + view * (array.size() / array.shape(0) / array.shape(1)) : nullptr;
  }

  template <class T, class U>
  Parameters<T> parameters(const Arrays<U>& arrays) const {
    return {views(arrays[0]), tomoflow::item(arrays[1], item), tomoflow::item(arrays[2], item),
            views(arrays[3]), int(arrays[2].shape(1))};
  }
};

// The array's shape without its batch axis.
template <class T>
std::array<int, 3> shape_of(const Array<T>& array) {
  std::array<int, 3> shape{};
  for (size_t axis = 1; axis < array.ndim(); ++axis) shape.at(axis - 1) = array.shape(axis);
  return shape;
}

// The workers would take NaN for a place outside the image, and hide it.
template <class T>
void require_finite(const Array<T>& array) {
  using L = Lanes<T>;
  typename L::Real zero{};  // Stays zero unless it meets NaN or infinity.
  for (int64_t i = 0, size = array.size(); i < size; i += L::count)
    zero += 0 * L::load(array.data() + i, size - i);
  if (L::sum(zero) != 0)
    throw std::invalid_argument(
        "the motion or the geometry holds NaN or infinity; if it is being optimised, take smaller steps");
}

// Calls `work(dimension)` with the image's dimension as a compile-time constant.
template <class T, class Work>
void in_dimension(const Array<T>& image, Work work) {
  if (image.ndim() == 3) work(std::integral_constant<int, 2>{});
  else work(std::integral_constant<int, 3>{});
}

// The lattice's origin and spacing, the planes from knot to knot, and whether mass is conserved.
using Bending = std::tuple<std::vector<double>, std::vector<double>, int, bool>;

// For each image of one item of the batch, the ranges [first, end) of the views that read it.
using Sequence = std::vector<std::vector<std::pair<int, int>>>;

// How many of a batch's first items are worked on in stacks, which needs one set of rays for all of them.
template <class T>
size_t stacked_items(const Array<T>& image, const Arrays<T>& parameters, const Sequence& sequence,
                     size_t batch) {
  constexpr size_t kFewest = 6;            // In a stack, for it to be quicker.
  constexpr size_t kMostVoxels = 1 << 20;  // Of an image. A larger stack would not stay in any cache.
  if (batch < kFewest || sequence.size() > 1 || image.shape(0) != batch) return 0;
  if (image.size() / batch > kMostVoxels) return 0;
  for (const auto& array : parameters)
    if (array.size() && array.shape(0) > 1) return 0;
  const size_t left = batch % kStack<Lanes<T>>;
  return left < kFewest ? batch - left : batch;
}

// Calls `work(projector, run)` for each run, where the first `stacked` items come in stacks. Images are
// worked on side by side only if `independent`.
template <class T, class Work>
void each_projector(const Array<T>& image, const Array<T>& projections, const Arrays<T>& parameters,
                    const Bending& bending, const Sequence& sequence, Team team, size_t batch,
                    bool independent, size_t stacked, Work work) {
  for (const auto& array : parameters) require_finite(array);
  in_dimension(image, [&](auto dimension) {
    constexpr int D = dimension;
    Setup<T, D> setup{};
    setup.rows = D == 3 ? projections.shape(2) : 1;
    setup.columns = projections.shape(D);
    Lattice<T, D>& lattice = setup.lattice;
    const auto& [origin, spacing, knot_stride, conserve_mass] = bending;
    lattice.nodes = 1;
    for (int axis = D - 1; axis >= 0; --axis) {
      setup.shape[axis] = image.shape(1 + axis);
      lattice.size[axis] = parameters[2].shape(3 + axis);
      lattice.stride[axis] = lattice.nodes;
      lattice.nodes *= lattice.size[axis];
      lattice.origin[axis] = origin.at(axis);
      lattice.density[axis] = 1 / spacing.at(axis);
    }
    require_indexable<Lanes<T>>(lattice.nodes);
    if (knot_stride < 1 || knot_stride > 4) throw std::invalid_argument("knot_stride must be from 1 to 4");
    lattice.knot_stride = knot_stride;
    lattice.conserve_mass = conserve_mass;
    constexpr size_t depth = kStack<Lanes<T>>;
    const size_t stacks = divide_up(stacked, depth), jobs = stacks + batch * sequence.size() - stacked;
    auto job = [&](size_t number, Threads threads) {
      const size_t index = number < stacks ? number * depth : number - stacks + stacked;
      const int count = number < stacks ? lesser(depth, stacked - index) : 0;
      Setup<T, D> own = setup;
      own.threads = threads;
      for (const auto [first, end] : sequence[index % sequence.size()]) {
        const Run run{index / sequence.size(), index, size_t(first), count};
        own.views = end - first;
        own.parameters = run.parameters<T>(parameters);
        work(Projector<Lanes<T>, D>(own), run);
      }
    };
    const Threads threads{team.first, team.second};
    if (independent) threads.jobs(jobs, job);
    else
      for (size_t number = 0; number < jobs; ++number) job(number, threads);
  });
}

template <class T, class Work>
void each_sampler(const Array<T>& image, const Array<T>& points, bool cubic, Team team, size_t batch,
                  Work work) {
  require_finite(points);
  const auto shape = shape_of(image);
  const int64_t count = points.shape(2);
  in_dimension(image, [&](auto dimension) {
    Threads{team.first, team.second}
        .limited_to(4. * count * batch)
        .jobs(batch, [&](size_t i, Threads threads) {
          threads = threads.limited_to(4. * count);
          if (cubic) work(Sampler<Lanes<T>, dimension, 4>{shape.data(), item(points, i), count, threads}, i);
          else work(Sampler<Lanes<T>, dimension, 2>{shape.data(), item(points, i), count, threads}, i);
        });
  });
}

// The parameters are the matrices, then any fields and their weights.
template <class T, class Work>
void each_backprojector(const Array<T>& image, const Array<T>& projections,
                        const std::vector<Array<T>>& parameters, double spacing, Team team, size_t batch,
                        Work work) {
  for (const auto& array : parameters) require_finite(array);
  const auto shape = shape_of(image), stack = shape_of(projections);
  const Threads threads = Threads{team.first, team.second}.limited_to(double(image.size()) * stack[0]);
  in_dimension(image, [&](auto dimension) {
    using L = Lanes<T>;
    constexpr int D = dimension;
    for (size_t i = 0; i < batch; ++i) {
      const T* matrices = item(parameters.at(0), i);
      if (parameters.size() == 1) {
        work(Backprojector<L, D, StillLine<L, D>>{shape.data(), stack.data(), matrices, {}, threads}, i);
        continue;
      }
      const Array<T>& fields = parameters.at(1);
      Movement<T, D> movement{
          item(fields, i), item(parameters.at(2), i), int(fields.shape(1)), {}, T(spacing)};
      for (int axis = 0; axis < D; ++axis) movement.nodes[axis] = fields.shape(3 + axis);
      work(Backprojector<L, D, MovedLine<L, D>>{shape.data(), stack.data(), matrices, movement, threads}, i);
    }
  });
}

template <class T, class Work>
void each_spokes(const Array<T>& plane, const Array<T>& values, const Array<T>& steps, int dense, Team team,
                 size_t batch, Work work) {
  require_finite(steps);
  const auto cells = shape_of(plane), samples = shape_of(values);
  Threads{team.first, team.second}.limited_to(values.size()).jobs(batch, [&](size_t i, Threads threads) {
    work(Spokes<Lanes<T>>{cells[0], cells[1], samples[0], samples[1], dense, item(steps, i), threads}, i);
  });
}

template <class T>
void define(nb::module_ module) {
  using A = const Array<T>&;
  using P = const Arrays<T>&;
  using B = const Bending&;
  using S = const Sequence&;
  auto def = [&](const char* name, auto kernel) {
    module.def(name, kernel, nb::call_guard<nb::gil_scoped_release>());
  };

  def("project", [](A image, P parameters, A out, B bending, S sequence, Team team) {
    const size_t batch = out.shape(0), stacked = stacked_items(image, parameters, sequence, batch);
    auto work = [&](const auto& kernel, Run run) {
      if (run.stacked) kernel.project_stack(item(image, run.image), run.views(out), run.stacked);
      else kernel.project(item(image, run.image), run.views(out));
    };
    each_projector(image, out, parameters, bending, sequence, team, batch, true, stacked, work);
  });
  def("project_transpose", [](A projections, P parameters, A out, B bending, S sequence, Team team) {
    const size_t batch = out.shape(0) / sequence.size();
    const size_t stacked =
        projections.shape(0) == batch ? stacked_items(out, parameters, sequence, batch) : 0;
    auto work = [&](const auto& kernel, Run run) {
      if (run.stacked) kernel.transpose_stack(run.views(projections), item(out, run.image), run.stacked);
      else kernel.transpose(run.views(projections), item(out, run.image));
    };
    each_projector(out, projections, parameters, bending, sequence, team, batch, true, stacked, work);
  });
  def("project_push",
      [](A image, A slopes, P parameters, P changes, A out, B bending, S sequence, Team team) {
        each_projector(image, out, parameters, bending, sequence, team, out.shape(0), true, 0,
                       [&](const auto& kernel, Run run) {
                         kernel.push(item(image, run.image), item(slopes, run.image),
                                     run.parameters<const T>(changes), run.views(out));
                       });
      });
  def("project_pull",
      [](A image, A slopes, A cotangent, P parameters, P out, B bending, S sequence, Team team) {
        each_projector(image, cotangent, parameters, bending, sequence, team, out[1].shape(0),
                       sequence.size() == 1, 0, [&](const auto& kernel, Run run) {
                         kernel.pull(item(image, run.image), item(slopes, run.image), run.views(cotangent),
                                     run.parameters<T>(out));
                       });
      });

  def("sample", [](A image, One<T> points, A out, bool cubic, Team team) {
    each_sampler(image, points[0], cubic, team, out.shape(0),
                 [&](const auto& kernel, size_t i) { kernel.sample(item(image, i), item(out, i)); });
  });
  def("sample_transpose", [](A values, One<T> points, A out, bool cubic, Team team) {
    each_sampler(out, points[0], cubic, team, out.shape(0),
                 [&](const auto& kernel, size_t i) { kernel.transpose(item(values, i), item(out, i)); });
  });
  def("sample_gradient", [](A image, One<T> points, A out, bool cubic, Team team) {
    each_sampler(image, points[0], cubic, team, out.shape(0),
                 [&](const auto& kernel, size_t i) { kernel.gradient(item(image, i), item(out, i)); });
  });

  using Several = const std::vector<Array<T>>&;
  def("backproject", [](A projections, Several parameters, A out, double spacing, Team team) {
    each_backprojector(
        out, projections, parameters, spacing, team, out.shape(0),
        [&](const auto& kernel, size_t i) { kernel.backproject(item(projections, i), item(out, i)); });
  });
  def("backproject_transpose", [](A image, Several parameters, A out, double spacing, Team team) {
    each_backprojector(image, out, parameters, spacing, team, out.shape(0),
                       [&](const auto& kernel, size_t i) { kernel.transpose(item(image, i), item(out, i)); });
  });

  def("spokes", [](A plane, One<T> steps, A out, int dense, Team team) {
    each_spokes(plane, out, steps[0], dense, team, out.shape(0),
                [&](const auto& kernel, size_t i) { kernel.read(item(plane, i), item(out, i)); });
  });
  def("spokes_transpose", [](A values, One<T> steps, A out, int dense, Team team) {
    each_spokes(out, values, steps[0], dense, team, out.shape(0),
                [&](const auto& kernel, size_t i) { kernel.spread(item(values, i), item(out, i)); });
  });
}

// The widest lanes that this processor runs, in bytes.
int widest_lanes() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  return avx512 ? 64 : 32;
#else
  return 16;
#endif
}

}  // namespace
}  // namespace tomoflow

#define TF_MODULE(name, module) NB_MODULE(name, module)  // Expands the name before it is pasted.

TF_MODULE(TF_NAME, module) {
  using namespace tomoflow;
  // Not as overloads, among which nanobind might convert an output, and have the kernel fill the copy.
  define<float>(module.def_submodule("float32"));
  define<double>(module.def_submodule("float64"));
  module.def("widest_lanes", widest_lanes);
}
