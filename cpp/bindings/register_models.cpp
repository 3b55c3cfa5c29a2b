#include <optional>
#include <utility>

#include "bindings.hpp"
#include "cqtraj/model/builder.hpp"

namespace cqtraj::bindings {
namespace {

using IndexedValues = std::vector<std::pair<int, ComplexExpr>>;
using Coefficients = std::vector<std::vector<ComplexExpr>>;

Components to_components(const IndexedValues& values) {
  Components out;
  for (const auto& [index, value] : values) out.emplace_back(Expr::variable(index), value);
  return out;
}

/// From entries in row-major order, with no repeats.
Matrix from_entries(int rows, int columns, const Array<int>& row, const Array<int>& column,
                    const Array<Complex>& value) {
  Matrix out(rows, columns);
  out.reserve(value.size());
  py::ssize_t entry = 0;
  for (int r = 0; r < rows; ++r) {
    out.startVec(r);
    for (; entry < value.size() && row.at(entry) == r; ++entry) out.insertBack(r, column.at(entry)) = value.at(entry);
  }
  out.finalize();
  return out;
}

/// What the model divides by, or takes the logarithm or a power of, as far as that reads a parameter.
std::vector<ComplexExpr> divisors_of(Model model) {
  std::vector<ComplexExpr> found;
  model.rewrite([&](const std::vector<Expr>& all) {
    for (const Expr& e : detail::subexpressions(all)) {
      const Expr divisor = detail::can_be_singular(e) ? e[e.op() == detail::Op::kDiv ? 1 : 0] : 1;
      if (divisor.uses(detail::kUsesParameter)) found.emplace_back(divisor);
    }
    return all;
  });
  return found;
}

}  // namespace

void register_models(py::module_& module) {
  module.attr("MAX_DIMENSION") = kMaxDimension;
  module.def("divisors_of", divisors_of);

  py::class_<Matrix>(module, "Matrix").def(py::init(&from_entries)).def("entries", [](const Matrix& matrix) {
    std::vector<int> rows;
    std::vector<int> columns;
    std::vector<Complex> values;
    detail::for_each_entry(matrix, [&](int row, int column, Complex value) {
      rows.push_back(row);
      columns.push_back(column);
      values.push_back(value);
    });
    return py::make_tuple(to_array<int>(rows), to_array<int>(columns), to_array<Complex>(values));
  });

  py::class_<Term>(module, "Term").def(py::init<ComplexExpr>()).def(py::init<ComplexExpr, const Matrix&>());

  py::class_<Kick>(module, "Kick")
      .def(py::init([](const IndexedValues& shift, const IndexedValues& flow, std::optional<ComplexExpr> duration,
                       const std::vector<int>& draws) {
        Kick kick{to_components(shift), to_components(flow), std::move(duration), {}};
        for (const int law : draws) kick.draws.push_back(static_cast<Draw>(law));
        return kick;
      }));

  py::class_<Jump>(module, "Jump").def(py::init<Operator, ComplexExpr, Kick>());

  py::class_<ModelBuilder>(module, "ModelBuilder")
      .def(py::init())
      .def("variable", [](ModelBuilder& builder, const std::string& name) { builder.variable(name); })
      .def("pair", [](ModelBuilder& builder, const std::string& q, const std::string& p) { builder.pair(q, p); })
      .def("classical_hamiltonian", &ModelBuilder::classical_hamiltonian)
      .def("drift", [](ModelBuilder& builder, const IndexedValues& values) { builder.drift(to_components(values)); })
      .def("hamiltonian", &ModelBuilder::hamiltonian)
      .def("parameters", &ModelBuilder::parameters)
      .def("dim", &ModelBuilder::dim)
      .def("dims", &ModelBuilder::dims)
      .def("truncated", &ModelBuilder::truncated)
      .def("jump", &ModelBuilder::add<Jump>)
      .def("coupling", [](ModelBuilder& builder, Operator op, ComplexExpr h,
                          ComplexExpr tau) { builder.add(Coupling{std::move(op), std::move(h), std::move(tau)}); })
      .def("correlated_jumps",
           [](ModelBuilder& builder, std::vector<Operator> ops, Coefficients rates, Kick kick) {
             builder.add(CorrelatedJumps{std::move(ops), std::move(rates), std::move(kick)});
           })
      .def(
          "monitor",
          [](ModelBuilder& builder, Operator op, const IndexedValues& gain, ComplexExpr efficiency, Operator feedback) {
            builder.add(Monitor{std::move(op), to_components(gain), std::move(efficiency), std::move(feedback)});
          })
      .def(
          "heterodyne",
          [](ModelBuilder& builder, Operator op, const IndexedValues& gain_i, const IndexedValues& gain_q,
             ComplexExpr efficiency) {
            builder.add(Heterodyne{std::move(op), to_components(gain_i), to_components(gain_q), std::move(efficiency)});
          })
      .def("back_reaction",
           [](ModelBuilder& builder, Operator h, const IndexedValues& noise, ComplexExpr efficiency) {
             builder.add(BackReaction{std::move(h), to_components(noise), std::move(efficiency)});
           })
      .def("mean_field", [](ModelBuilder& builder, Operator h) { builder.add(MeanField{std::move(h)}); })
      .def("trigger", [](ModelBuilder& builder, ComplexExpr when, std::vector<Jump> jumps,
                         bool stop) { builder.add(Trigger{std::move(when), std::move(jumps), stop}); })
      .def("estimate", &ModelBuilder::estimate)
      .def("expectation", &ModelBuilder::expectation)
      .def("diffusion",
           [](ModelBuilder& builder, std::vector<Operator> ops, const std::vector<int>& variables, Coefficients d0,
              Coefficients d1, Coefficients d2) {
             Diffusion diffusion{std::move(ops), {}, std::move(d0), std::move(d1), std::move(d2)};
             for (const int index : variables) diffusion.variables.push_back(Expr::variable(index));
             builder.add(std::move(diffusion));
           })
      .def("build", &ModelBuilder::build, py::call_guard<py::gil_scoped_release>());
}

}  // namespace cqtraj::bindings
