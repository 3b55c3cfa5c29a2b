// The extension module, which is linked once with the kernels of each instruction set.
#include "bindings.hpp"
#include "cqtraj/error.hpp"

namespace {

void translate(std::exception_ptr thrown) {  // NOLINT(performance-unnecessary-value-param): pybind11's signature
  namespace py = pybind11;
  const auto raise = [](const char* name, const auto& error, const py::dict& more) {
    const py::object kind = py::module_::import("cqtraj._errors").attr(name);
    const py::object instance = kind(error.what());
    instance.attr("_channel") = error.channel;
    for (const auto& [key, value] : more) instance.attr(key) = value;
    py::set_error(kind, instance);
  };
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const cqtraj::MemoryLimitError& error) {
    raise("MemoryLimitError", error, {});
  } catch (const cqtraj::InputError& error) {
    raise("InputError", error, {});
  } catch (const cqtraj::SimulationError& error) {
    raise("SimulationError", error, py::dict(py::arg("_failure") = error.failure));
  }
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  pybind11::register_local_exception_translator(translate);
  cqtraj::bindings::register_expressions(module);
  cqtraj::bindings::register_models(module);
  cqtraj::bindings::register_states(module);
  cqtraj::bindings::register_inspection(module);
  cqtraj::bindings::register_records(module);
  cqtraj::bindings::register_results(module);
  cqtraj::bindings::register_runs(module);
  cqtraj::bindings::register_solver(module);
}
