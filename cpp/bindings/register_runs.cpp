#include <pybind11/functional.h>

#include <future>
#include <memory>
#include <utility>

#include "bindings.hpp"
#include "cqtraj/run/simulation.hpp"
#include "kernels.hpp"

namespace cqtraj::bindings {

namespace {

using Edges = std::vector<std::pair<int, Array<double>>>;

std::vector<std::pair<Expr, std::vector<double>>> to_edges(const Edges& edges) {
  std::vector<std::pair<Expr, std::vector<double>>> out;
  for (const auto& [index, values] : edges) out.emplace_back(Expr::variable(index), to_vector(values));
  return out;
}

/// Calls `work(cancelled)` without the GIL. Work that may be long has a thread of its own, and this one calls
/// `poll` meanwhile. An exception from that, or from a signal's handler, stops the work.
template <class Work>
Simulation interruptibly(Work work, bool may_be_long, const py::object& poll) {
  std::atomic<bool> cancelled = false;
  const py::gil_scoped_release released;
  if (!may_be_long) return work(cancelled);
  std::future<Simulation> outcome = std::async(std::launch::async, work, std::cref(cancelled));
  while (outcome.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) {
    try {
      detail::CodeCache::instance().compile_what_pays(0);
      const py::gil_scoped_acquire held;
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      poll();
    } catch (...) {
      cancelled = true;
      throw;
    }
  }
  return outcome.get();
}

}  // namespace

void register_runs(py::module_& module) {
  using Released = py::call_guard<py::gil_scoped_release>;
  module.attr("INSTRUCTION_SET") = module_kernels().target.name;
  module.attr("HAS_OPENMP") = kHasOpenMP;
  module.attr("MAX_THREADS") = kMaxThreads;

  py::class_<Adaptive>(module, "Adaptive").def(py::init<double, std::vector<double>, double, double, bool>());
  py::class_<Euler>(module, "Euler").def(py::init<double>());
  using Precision = Splitting::Precision;
  py::enum_<Precision>(module, "Precision")
      .value("measured", Precision::kMeasured)
      .value("single", Precision::kSingle)
      .value("double", Precision::kDouble);
  module.def("wants_single_precision", &detail::wants_single_precision);
  module.def("set_compiler", &set_compiler);
  module.def(
      "compile_all_that_has_run", [] { return detail::CodeCache::instance().compile_what_pays(detail::kInfinity); },
      Released());
  py::class_<Splitting>(module, "Splitting")
      .def(py::init<double, Adaptive, std::optional<double>, bool, int, Precision>());
  module.attr("SPLITTING_TOLERANCE") = Splitting::kDefaultTolerance;
  module.def("check_method",
             [](const Method& method) { std::visit([](const auto& kind) { detail::check_method(kind); }, method); });
  module.def("prefers_longer", py::vectorize(detail::prefers_longer));
  module.def("sobol_error", py::vectorize(detail::sobol_error));
  module.def("check_times", [](const Array<double>& times) { detail::check_times(to_vector(times)); });

  py::class_<Request>(module, "Request")
      .def(py::init(
          [](bool store_rho, std::uint64_t keep_from, std::uint64_t keep, double memory_limit, bool check, bool sobol) {
            return Request{.store_rho = store_rho,
                           .keep_from = keep_from,
                           .keep = keep,
                           .memory_limit = memory_limit,
                           .check = check,
                           .sampling = sobol ? Sampling::kSobol : Sampling::kRandom};
          }))
      .def_readwrite("paths", &Request::paths)
      .def_readwrite("events", &Request::events)
      .def("ticks",
           [](Request& request, int halvings, bool are_outputs) {
             request.package.tick_halvings = halvings;
             request.package.ticks_are_outputs = are_outputs;
           })
      .def("observable", [](Request& request, std::string name,
                            Operator op) { request.observables.push_back({std::move(name), std::move(op)}); })
      .def("density",
           [](Request& request, std::string name, Operator op, const Edges& edges) {
             request.densities.push_back({std::move(name), std::move(op), to_edges(edges)});
           })
      .def("hybrid_state",
           [](Request& request, std::string name, const Edges& edges) {
             request.hybrid_states.push_back({std::move(name), to_edges(edges)});
           })
      .def("correlation",
           [](Request& request, std::string name, Operator a, Operator b, std::optional<double> at, Operator left,
              std::vector<int> cut_levels) {
             request.correlations.push_back(
                 {std::move(name), std::move(a), std::move(b), at, std::move(left), std::move(cut_levels)});
           })
      .def("spectrum",
           [](Request& request, std::string name, Operator value, const Array<double>& frequencies,
              std::optional<double> at, bool current, std::vector<int> cut_levels) {
             request.spectra.push_back(
                 {std::move(name), std::move(value), to_vector(frequencies), at, current, std::move(cut_levels)});
           })
      .def("stationary",
           [](Request& request, std::size_t first, std::vector<std::string> counters) {
             request.stationary = Stationary{first, std::move(counters)};
           })
      .def("conditional", [](Request& request, std::string name, ComplexExpr value, Operator on) {
        request.conditionals.push_back({std::move(name), std::move(value), std::move(on)});
      });

  using Schedule = detail::StepSchedule;
  py::class_<Schedule>(module, "StepSchedule")
      .def(py::init<>())
      .def_readwrite("dt", &Schedule::dt)
      .def_readwrite("order", &Schedule::order)
      // Each is its end, its step, and then its guards.
      .def_property(
          "stretches",
          [](const Schedule& schedule) {
            std::vector<std::array<double, 5>> rows;
            rows.reserve(schedule.stretches.size());
            for (const auto& [end, step, guards] : schedule.stretches)
              rows.push_back({end, step, guards.refinement, guards.unwatched_step, guards.usual_rate});
            return rows;
          },
          [](Schedule& schedule, const std::vector<std::array<double, 5>>& rows) {
            schedule.stretches.clear();
            for (const auto& row : rows) schedule.stretches.push_back({row[0], row[1], {row[2], row[3], row[4]}});
          })
      .def_readwrite("smooth_region", &Schedule::smooth_region)
      .def_readwrite("single_limits", &Schedule::single_limits)
      .def_readwrite("measured_until", &Schedule::measured_until);

  const py::class_<detail::PathTerm> term(module, "PathTerm");
  py::class_<detail::DerivativeRecipe>(module, "DerivativeRecipe")
      .def(py::init<std::vector<std::string>, std::vector<detail::PathTerm>, std::vector<detail::PathTerm>,
                    std::vector<std::vector<Complex>>>());
  py::class_<Simulation>(module, "Simulation")
      .def(py::init([](const Model& model, const QuantumState& quantum, std::vector<Distribution> classical,
                       const Array<double>& times, const Request& request, const Method& method,
                       std::optional<detail::StepSchedule> schedule, const py::object& poll) {
        std::vector<double> output_times = to_vector(times);
        const bool has_pilot = !schedule || !request.correlations.empty() || !request.spectra.empty();
        return interruptibly(
            [&](const std::atomic<bool>& cancelled) {
              return Simulation(detail::make_plan(model, {quantum, std::move(classical)}, std::move(output_times),
                                                  method, module_kernels().target),
                                request, module_kernels(), std::move(schedule), cancelled);
            },
            !model.monitors.empty() && has_pilot, poll);
      }))
      .def_property_readonly("schedule", [](const Simulation& simulation) { return simulation.plan().schedule; })
      .def("keeps_shortcuts_of",
           [](const Simulation& general, const Simulation& special) {
             return detail::keeps_shortcuts(general.plan(), special.plan()) &&
                    general.readout()->moments().piecewise.has_value() ==
                        special.readout()->moments().piecewise.has_value();
           })
      .def("weighted", &Simulation::weighted)
      .def("with_derivatives", &Simulation::with_derivatives)
      .def_property_readonly("is_single",
                             [](const Simulation& simulation) { return simulation.plan().compiled.is_single; })
      .def("explain", &Simulation::explain)
      .def_property_readonly("nyquist_ratio", &Simulation::nyquist_ratio)
      .def_property_readonly("path_bytes",
                             [](const Simulation& simulation) { return simulation.readout()->bytes_of_paths(); })
      .def_property_readonly("warnings", &Simulation::warnings)
      .def_property_readonly("event_sizes",
                             [](const Simulation& simulation) { return simulation.readout()->event_sizes; });

  using Run = detail::Runner;
  py::class_<Run::Point>(module, "Point")
      .def(py::init<Simulation, std::vector<detail::GivenStart>, std::vector<double>>());
  py::class_<Run>(module, "Run")
      .def(py::init([](const Simulation& simulation, std::uint64_t seed, std::uint64_t first, std::uint64_t ntraj,
                       int threads, bool is_pilot) {
             return std::make_unique<Run>(std::vector{Run::Point{simulation}}, Ensemble{ntraj, seed, first, threads},
                                          is_pilot);
           }),
           py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg("is_pilot") = false)
      .def(py::init(
          [](std::vector<Run::Point> points, std::uint64_t seed, std::uint64_t first, std::uint64_t ntraj,
             int threads) { return std::make_unique<Run>(std::move(points), Ensemble{ntraj, seed, first, threads}); }))
      .def("wait", &Run::wait, Released())
      .def("stop", &Run::stop, Released())
      .def("done", &Run::done, Released())
      .def("snapshot", &Run::snapshot, py::arg("point") = 0, Released())
      .def("rethrow", &Run::rethrow);
}

}  // namespace cqtraj::bindings
