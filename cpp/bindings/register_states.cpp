#include "bindings.hpp"
#include "cqtraj/model/state.hpp"

namespace cqtraj::bindings {

void register_states(py::module_& module) {
  py::class_<Normal>(module, "Normal").def(py::init<double, double>());
  py::class_<Uniform>(module, "Uniform").def(py::init<double, double>());
  py::class_<Samples>(module, "Samples")
      .def(py::init([](const Array<double>& values) { return Samples{to_vector(values)}; }))
      // A view, which keeps the samples alive.
      .def_property_readonly("values", [](const py::object& self) {
        const SharedValues& values = self.cast<const Samples&>().values;
        return Array<double>(static_cast<py::ssize_t>(values.size()), values.begin(), self);
      });
  py::class_<Choice>(module, "Choice").def(py::init([](const Array<double>& values, const Array<double>& weights) {
    return Choice(to_vector(values), to_vector(weights));
  }));
  module.def("check_classical", detail::check_classical);

  py::class_<QuantumState>(module, "QuantumState")
      .def(py::init<const Matrix&>())
      .def(py::init<const std::vector<ComplexExpr>&>())
      .def_property_readonly("kets", &QuantumState::kets)
      .def("weight", &QuantumState::weight);
}

}  // namespace cqtraj::bindings
