// The extension module, which is linked once with the kernels of each instruction set.
#include "bindings.hpp"
#include "cqtraj/error.hpp"

namespace {

void translate(std::exception_ptr thrown) {  // NOLINT(performance-unnecessary-value-param): pybind11's signature
  const auto raise = [](const char* name, const std::exception& error) {
    pybind11::set_error(pybind11::module_::import("cqtraj._errors").attr(name), error.what());
  };
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const cqtraj::InputError& error) {
    raise("InputError", error);
  } catch (const cqtraj::SimulationError& error) {
    raise("SimulationError", error);
  }
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  pybind11::register_local_exception_translator(translate);
  cqtraj::bindings::register_expressions(module);
  cqtraj::bindings::register_models(module);
  cqtraj::bindings::register_states(module);
  cqtraj::bindings::register_inspection(module);
  cqtraj::bindings::register_results(module);
  cqtraj::bindings::register_runs(module);
}
