#include <string>

#include "bindings.hpp"
#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/names.hpp"
#include "cqtraj/expr/parameters.hpp"

namespace cqtraj::bindings {
namespace {

ComplexExpr apply_operation(const std::string& name, const std::vector<ComplexExpr>& arguments) {
  const detail::NamedOperation& operation = detail::named_operations().at(name);
  if (std::ssize(arguments) != operation.arity)
    throw InputError(detail::text("it takes ", operation.arity, " arguments"));
  return operation.apply(arguments);
}

}  // namespace

void register_expressions(py::module_& module) {
  py::class_<ComplexExpr>(module, "Expr")
      .def(py::init<std::complex<double>>())
      .def_static("time", [] { return ComplexExpr(Expr::time()); })
      .def_static("variable", [](int index) { return ComplexExpr(Expr::variable(index)); })
      .def_static("parameter", [](int index) { return ComplexExpr(Expr::parameter(index)); })
      .def_static("draw", [](int index) { return ComplexExpr(Expr::draw(index)); })
      .def("__neg__", [](const ComplexExpr& e) { return -e; })
      .def("written_as",
           [](ComplexExpr e, std::string source) {
             e.source = std::move(source);
             return e;
           })
      .def("derivative",
           [](const ComplexExpr& e, int variable) {
             return ComplexExpr(detail::derivative(e.re, variable), detail::derivative(e.im, variable));
           })
      .def("with_parameters",
           [](const ComplexExpr& e, const std::vector<double>& values) {
             const std::vector<Expr> parts = detail::with_parameters({e.re, e.im}, values);
             return ComplexExpr(parts[0], parts[1]);
           })
      .def_property_readonly("is_fixed", [](const ComplexExpr& e) { return e.re.is_fixed() && e.im.is_fixed(); })
      .def_property_readonly("variable_index",
                             [](const ComplexExpr& e) -> std::optional<int> {
                               if (!e.is_real() || e.re.op() != detail::Op::kVariable) return std::nullopt;
                               return e.re.index();
                             })
      .def_property_readonly("constant", [](const ComplexExpr& e) -> std::optional<std::complex<double>> {
        if (!e.is_constant()) return std::nullopt;
        return std::complex<double>(e.re.value(), e.im.value());
      });
  module.def("apply", apply_operation);
  py::dict arities;
  for (const auto& [name, operation] : detail::named_operations())
    arities[py::str(std::string(name))] = operation.arity;
  module.attr("ARITIES") = arities;

  py::class_<Table>(module, "Table")
      .def(py::init([](const Array<double>& x, const Array<double>& y, int outside, int kind) {
        return Table(to_vector(x), to_vector(y), static_cast<Outside>(outside), static_cast<Interpolation>(kind));
      }))
      .def_static("suitable_kind",
                  [](const Array<double>& x, const Array<double>& y, double least_range) {
                    return static_cast<int>(Table::suitable_kind(to_vector(x), to_vector(y), least_range));
                  })
      .def("of",
           [](const Table& table, const ComplexExpr& x) { return ComplexExpr(interpolate(table, real_argument(x))); })
      .def("values", [](const Table& table, const Array<double>& x) {
        std::vector<double> values = to_vector(x);
        for (double& value : values) value = table(value);
        return to_array(values);
      });
}

}  // namespace cqtraj::bindings
