#include "bindings.hpp"
#include "cqtraj/model/state.hpp"
#include "cqtraj/transform/gradient.hpp"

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

  using detail::GradientRewriter;
  using detail::Rewritten;
  py::class_<Rewritten>(module, "Rewritten")
      .def_readonly("model", &Rewritten::model)
      .def_readonly("start", &Rewritten::start)
      .def_readonly("observables", &Rewritten::observables)
      .def_property_readonly("variables", [](const Rewritten& rewritten) { return rewritten.model.variables; });
  py::class_<GradientRewriter>(module, "GradientRewriter")
      .def(py::init<Model, QuantumState, std::vector<Operator>>())
      .def("gap",
           [](const GradientRewriter& rewriter, int parameter) { return static_cast<int>(rewriter.gap(parameter)); })
      .def("is_defined_at", &GradientRewriter::is_defined_at)
      .def("survey", &GradientRewriter::survey)
      .def("differentiated", &GradientRewriter::differentiated);
}

}  // namespace cqtraj::bindings
