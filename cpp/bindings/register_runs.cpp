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

}  // namespace

void register_runs(py::module_& module) {
  using Released = py::call_guard<py::gil_scoped_release>;
  module.attr("INSTRUCTION_SET") = module_kernels().target.name;
  module.attr("HAS_OPENMP") = kHasOpenMP;
  module.attr("MAX_THREADS") = kMaxThreads;

  py::class_<Adaptive>(module, "Adaptive").def(py::init<double, std::vector<double>, double, double, bool>());
  py::class_<Euler>(module, "Euler").def(py::init<double>());
  py::class_<Splitting>(module, "Splitting").def(py::init<double, Adaptive, std::optional<double>>());
  module.attr("SPLITTING_TOLERANCE") = Splitting::kDefaultTolerance;
  module.def("check_method",
             [](const Method& method) { std::visit([](const auto& kind) { detail::check_method(kind); }, method); });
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
           [](Request& request, std::string name, Operator a, Operator b, std::optional<double> at) {
             request.correlations.push_back({std::move(name), std::move(a), std::move(b), at});
           })
      .def("spectrum",
           [](Request& request, std::string name, Operator value, const Array<double>& frequencies,
              std::optional<double> at) {
             request.spectra.push_back({std::move(name), std::move(value), to_vector(frequencies), at});
           })
      .def("stationary",
           [](Request& request, std::size_t first, std::vector<std::string> counters) {
             request.stationary = Stationary{first, std::move(counters)};
           })
      .def("conditional", [](Request& request, std::string name, ComplexExpr value, Operator on) {
        request.conditionals.push_back({std::move(name), std::move(value), std::move(on)});
      });

  py::class_<Simulation>(module, "Simulation")
      .def(py::init([](const Model& model, const QuantumState& quantum, std::vector<Distribution> classical,
                       const Array<double>& times, const Request& request, const Method& method) {
        std::vector<double> output_times = to_vector(times);
        const py::gil_scoped_release released;
        return Simulation(model, {quantum, std::move(classical)}, std::move(output_times), request, method,
                          module_kernels());
      }))
      .def("explain", &Simulation::explain)
      .def_property_readonly("warnings", &Simulation::warnings)
      .def_property_readonly("event_sizes",
                             [](const Simulation& simulation) { return simulation.readout()->event_sizes; });

  py::class_<Run>(module, "Run")
      .def(py::init(
          [](const Simulation& simulation, std::uint64_t seed, std::uint64_t first, std::uint64_t ntraj, int threads) {
            return std::make_unique<Run>(simulation, Ensemble{ntraj, seed, first, threads});
          }))
      .def("wait", &Run::wait, Released())
      .def("stop", &Run::stop, Released())
      .def("done", &Run::done, Released())
      .def("snapshot", &Run::snapshot, Released())
      .def("rethrow", &Run::rethrow);
}

}  // namespace cqtraj::bindings
