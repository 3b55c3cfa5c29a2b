#include "bindings.hpp"
#include "cqtraj/model/state.hpp"

namespace cqtraj::bindings {

void register_states(py::module_& module) {
  py::class_<Normal>(module, "Normal").def(py::init<double, double>());
  py::class_<Uniform>(module, "Uniform").def(py::init<double, double>());
  py::class_<Samples>(module, "Samples").def(py::init([](const Array<double>& values) {
    return Samples{to_vector(values)};
  }));
  module.def("check_classical", detail::check_classical);

  py::class_<QuantumState>(module, "QuantumState")
      .def(py::init<const Matrix&>())
      .def(py::init<const std::vector<ComplexExpr>&>())
      .def_property_readonly("kets", &QuantumState::kets)
      .def("weight", &QuantumState::weight);
}

}  // namespace cqtraj::bindings
