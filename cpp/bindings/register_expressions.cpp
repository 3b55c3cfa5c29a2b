#include <map>
#include <string>

#include "bindings.hpp"
#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/complex.hpp"

namespace cqtraj::bindings {
namespace {

using Arguments = const std::vector<ComplexExpr>&;

const Expr& real_argument(Arguments arguments, std::size_t index) {
  if (!arguments.at(index).is_real()) throw InputError("it needs real arguments");
  return arguments[index].re;
}

ComplexExpr apply_operation(const std::string& name, Arguments arguments) {
  static const std::map<std::string, ComplexExpr (*)(Arguments)> kOperations = {
      {"+", [](Arguments a) { return a.at(0) + a.at(1); }},
      {"*", [](Arguments a) { return a.at(0) * a.at(1); }},
      {"/", [](Arguments a) { return a.at(0) / a.at(1); }},
      {"**", [](Arguments a) { return pow(a.at(0), a.at(1)); }},
      {"negate", [](Arguments a) { return -a.at(0); }},
      {"sqrt", [](Arguments a) { return sqrt(a.at(0)); }},
      {"exp", [](Arguments a) { return exp(a.at(0)); }},
      {"log", [](Arguments a) { return log(a.at(0)); }},
      {"sin", [](Arguments a) { return sin(a.at(0)); }},
      {"cos", [](Arguments a) { return cos(a.at(0)); }},
      {"tan", [](Arguments a) { return tan(a.at(0)); }},
      {"sinh", [](Arguments a) { return sinh(a.at(0)); }},
      {"cosh", [](Arguments a) { return cosh(a.at(0)); }},
      {"tanh", [](Arguments a) { return tanh(a.at(0)); }},
      {"abs", [](Arguments a) { return abs(a.at(0)); }},
      {"conj", [](Arguments a) { return conj(a.at(0)); }},
      {"real", [](Arguments a) { return ComplexExpr(a.at(0).re); }},
      {"imag", [](Arguments a) { return ComplexExpr(a.at(0).im); }},
      {"atan", [](Arguments a) { return ComplexExpr(atan(real_argument(a, 0))); }},
      {"sign", [](Arguments a) { return ComplexExpr(sign(real_argument(a, 0))); }},
      {"min", [](Arguments a) { return ComplexExpr(min(real_argument(a, 0), real_argument(a, 1))); }},
      {"max", [](Arguments a) { return ComplexExpr(max(real_argument(a, 0), real_argument(a, 1))); }},
      {"<", [](Arguments a) { return ComplexExpr(real_argument(a, 0) < real_argument(a, 1)); }},
      {"<=", [](Arguments a) { return ComplexExpr(real_argument(a, 0) <= real_argument(a, 1)); }},
      {">", [](Arguments a) { return ComplexExpr(real_argument(a, 0) > real_argument(a, 1)); }},
      {">=", [](Arguments a) { return ComplexExpr(real_argument(a, 0) >= real_argument(a, 1)); }},
      {"==", [](Arguments a) { return ComplexExpr(equal(real_argument(a, 0), real_argument(a, 1))); }},
      {"!=", [](Arguments a) { return ComplexExpr(1 - equal(real_argument(a, 0), real_argument(a, 1))); }},
      {"where", [](Arguments a) { return where(real_argument(a, 0), a.at(1), a.at(2)); }},
  };
  return kOperations.at(name)(arguments);
}

}  // namespace

void register_expressions(py::module_& module) {
  py::class_<ComplexExpr>(module, "Expr")
      .def(py::init<std::complex<double>>())
      .def_static("time", [] { return ComplexExpr(Expr::time()); })
      .def_static("variable", [](int index) { return ComplexExpr(Expr::variable(index)); })
      .def_static("draw", [](int index) { return ComplexExpr(Expr::draw(index)); })
      .def("written_as",
           [](ComplexExpr e, std::string source) {
             e.source = std::move(source);
             return e;
           })
      .def("derivative",
           [](const ComplexExpr& e, int variable) {
             return ComplexExpr(detail::derivative(e.re, variable), detail::derivative(e.im, variable));
           })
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

  py::class_<Table>(module, "Table")
      .def(py::init([](const Array<double>& x, const Array<double>& y, int outside) {
        return Table(to_vector(x), to_vector(y), static_cast<Outside>(outside));
      }))
      .def("of", [](const Table& table,
                    const ComplexExpr& x) { return ComplexExpr(interpolate(table, real_argument({x}, 0))); })
      .def("values", [](const Table& table, const Array<double>& x) {
        std::vector<double> values = to_vector(x);
        for (double& value : values) value = table(value);
        return to_array(values);
      });
}

}  // namespace cqtraj::bindings
