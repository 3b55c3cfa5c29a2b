// A checked model's parts, for the analysis that Python does.
#include <algorithm>
#include <map>
#include <utility>

#include "bindings.hpp"
#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/expr/readers.hpp"
#include "cqtraj/model/conditioned_equation.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/structure/smooth_pieces.hpp"
#include "cqtraj/structure/visibility.hpp"
#include "cqtraj/structure/walls.hpp"
#include "kernels.hpp"

namespace cqtraj::bindings {
namespace {

std::vector<ComplexExpr> as_complex(const std::vector<Expr>& expressions) {
  return {expressions.begin(), expressions.end()};
}

using Parts = std::vector<std::pair<ComplexExpr, Matrix>>;

Parts parts_of(const detail::OperatorSum& op) {
  Parts out;
  for (const detail::OperatorSum::Part& part : op.parts()) out.emplace_back(part.coefficient, part.matrix);
  return out;
}

/// A term of the master equation that an operator A gives, as a map of ρ row by row: "commutator" is −i[A, ρ], "gain"
/// is AρA†, "loss" is −½{A†A, ρ}, and "signal" is Aρ + ρA†.
Parts superoperator(const std::string& kind, const Parts& parts, int dim) {
  detail::OperatorSum op(dim);
  for (const auto& [coefficient, matrix] : parts) op.add(coefficient.re, matrix);
  if (kind == "gain") return parts_of(detail::jump_map(op));
  detail::OperatorSum half(dim);
  if (kind == "commutator") half.add(Complex(0, -1), op);
  if (kind == "loss") half.add(-0.5, op.adjoint_times(op));
  if (kind == "signal") half = std::move(op);
  return parts_of(detail::on_both_sides(half));
}

/// The walls at which a trigger only turns z back. Each is a function that changes its sign there, with the variables
/// that the wall pushes.
std::vector<std::pair<ComplexExpr, std::vector<int>>> mirrors(const Model& model, double start) {
  const detail::Dynamics dynamics(model, model.velocity, model.monitors, start, 0);
  std::vector<std::pair<ComplexExpr, std::vector<int>>> out;
  for (const detail::TriggerChannel& trigger : model.triggers) {
    const detail::TriggerShape shape(trigger, dynamics, detail::closed_shift, [](const Expr&) { return false; });
    for (const detail::TriggerEdge& edge : shape.edges) {
      if (!edge.wall || !edge.wall->is_bare) continue;
      std::vector<int>& pushed = out.emplace_back(edge.surface.g, std::vector<int>()).second;
      for (const auto& [variable, way] : edge.wall->push) {
        if (!way.is(0)) pushed.push_back(variable);
      }
    }
  }
  return out;
}

/// The projector of `detail::shown_records` at one point, row by row.
std::vector<double> shown_records(Model model, double time, const std::vector<double>& z) {
  for (detail::MonitorChannel& monitor : model.monitors) {
    for (auto& [variable, gain] : monitor.gain) gain = detail::evaluate({gain}, time, z)[0];
    std::erase_if(monitor.gain, [](const auto& entry) { return entry.second.is(0); });
  }
  std::vector<Expr> entries;
  for (const detail::SparseVector& row : detail::shown_records(model))
    detail::append(entries, detail::dense(row, static_cast<int>(model.monitors.size())));
  return detail::evaluate(entries, time, z);
}

void require_size(const Array<double>& array, py::ssize_t size) {
  if (array.size() != size) throw InputError(detail::text("expected ", size, " numbers, but got ", array.size()));
}

/// With draw i as the variable `variables + i`, so that a Function can take it.
ComplexExpr with_draws_as_variables(const Expr& root, int variables) {
  return detail::rewritten({root}, [&](const Expr& e, const std::vector<Expr>& arguments) {
    return e.op() == detail::Op::kExtra ? Expr::variable(variables + e.index()) : detail::with_arguments(e, arguments);
  })[0];
}

/// The indices of the variables that some expressions read, with -1 for t. `in_steps` keeps those that a step reads.
std::vector<int> inputs_read(const std::vector<ComplexExpr>& expressions, bool in_steps) {
  std::vector<Expr> roots;
  for (const ComplexExpr& e : expressions) detail::append(roots, {e.re, e.im});
  if (in_steps) {
    roots = detail::subexpressions(roots);
    std::erase_if(roots, [](const Expr& e) { return e.arity() == 0 || !detail::can_jump(e); });
  }
  std::vector<int> found = detail::variables_in(roots);
  if (std::any_of(roots.begin(), roots.end(), [](const Expr& e) { return e.uses(detail::kUsesTime); })) {
    found.push_back(-1);
  }
  return found;
}

/// The real parts of some expressions, as a function of t and z.
class Function {
 public:
  Function(const std::vector<ComplexExpr>& expressions, int variables) : tape_(real_parts(expressions), variables) {}

  /// As [point, expression].
  [[nodiscard]] Array<double> along(const Array<double>& times, const Array<double>& z) const {
    require_size(z, times.size() * tape_.variables());
    detail::Evaluator<double> evaluator(tape_);
    Array<double> out({times.size(), static_cast<py::ssize_t>(tape_.outputs())});
    double* next = out.mutable_data();
    const double* point = z.data();
    for (const double time : std::span(times.data(), times.size())) {
      evaluator.run(time, point);
      next = std::copy_n(evaluator.from(0), tape_.outputs(), next);
      point += tape_.variables();
    }
    return out;
  }

  [[nodiscard]] Array<double> at(double time, const Array<double>& z) const {
    return along(Array<double>(1, &time), z).reshape({tape_.outputs()});
  }

  /// The cuts and the edges of `detail::pieces_along`.
  [[nodiscard]] auto pieces(const std::vector<double>& point, int place, double low, double high,
                            const std::vector<double>& tolerance, int most) const {
    const py::gil_scoped_release release;
    const auto found = detail::pieces_along(tape_, point, place, low, high, tolerance, most);
    return found ? std::optional(std::pair(found->cuts, found->edges)) : std::nullopt;
  }

 private:
  static std::vector<Expr> real_parts(const std::vector<ComplexExpr>& expressions) {
    std::vector<Expr> out;
    out.reserve(expressions.size());
    for (const ComplexExpr& e : expressions) out.push_back(e.re);
    return out;
  }

  detail::Tape tape_;
};

/// The shift that a channel makes from one point, for each row of draws; NaN where it has none.
class ShiftFunction {
 public:
  ShiftFunction(const detail::JumpChannel& channel, int variables)
      : plan_(detail::plan_kick(channel.move, variables, true)) {}

  [[nodiscard]] Array<double> at(double time, const Array<double>& z, const Array<double>& draws) const {
    require_size(z, plan_.tape.variables());
    require_size(draws, draws.shape(0) * plan_.tape.extras());
    return to_array(shifts_from(plan_, time, to_vector(z), to_vector(draws), draws.shape(0)))
        .reshape({draws.shape(0), z.size()});
  }

 private:
  detail::KickPlan plan_;
};

}  // namespace

void register_inspection(py::module_& module) {
  using detail::JumpChannel;
  using detail::MonitorChannel;

  py::class_<JumpChannel>(module, "JumpChannel")
      .def_readonly("source", &JumpChannel::source)
      .def_property_readonly("operator", [](const JumpChannel& channel) { return parts_of(channel.op); })
      .def_property_readonly("rate", [](const JumpChannel& channel) { return ComplexExpr(channel.rate); })
      .def_property_readonly("draws",
                             [](const JumpChannel& channel) {
                               std::vector<int> laws;
                               laws.reserve(channel.move.draws.size());
                               for (const Draw law : channel.move.draws) laws.push_back(static_cast<int>(law));
                               return laws;
                             })
      .def("change",
           [](const JumpChannel& channel, int variables) {
             std::map<int, ComplexExpr> out;
             for (const auto& [variable, value] : channel.move.change) {
               out[variable] = with_draws_as_variables(value, variables);
             }
             return out;
           })
      .def("duration", [](const JumpChannel& channel, int variables) -> std::optional<ComplexExpr> {
        if (!channel.move.duration) return std::nullopt;
        return with_draws_as_variables(*channel.move.duration, variables);
      });

  py::class_<MonitorChannel>(module, "MonitorChannel")
      .def_readonly("source", &MonitorChannel::source)
      .def_readonly("efficiency", &MonitorChannel::efficiency)
      .def_property_readonly("operator", [](const MonitorChannel& channel) { return parts_of(channel.op); })
      .def("gain", [](const MonitorChannel& channel, int variables) {
        return as_complex(detail::dense(channel.gain, variables));
      });

  py::class_<detail::TriggerChannel>(module, "TriggerChannel")
      .def_readonly("source", &detail::TriggerChannel::source)
      .def_readonly("jumps", &detail::TriggerChannel::jumps)
      .def_readonly("stop", &detail::TriggerChannel::stop)
      .def_property_readonly("when", [](const detail::TriggerChannel& channel) { return ComplexExpr(channel.when); });

  py::class_<Model>(module, "Model")
      .def_readonly("dim", &Model::dim)
      .def_readonly("jumps", &Model::jumps)
      .def_readonly("monitors", &Model::monitors)
      .def_readonly("triggers", &Model::triggers)
      .def_readonly("top_levels", &Model::top_levels)
      .def_property_readonly("margins",
                             [](const Model& model) {
                               std::vector<ComplexExpr> out;
                               out.reserve(model.requirements.size());
                               for (const detail::Requirement& one : model.requirements) out.emplace_back(one.margin);
                               return out;
                             })
      .def_property_readonly("is_linear", [](const Model& model) { return model.acting.empty(); })
      .def_property_readonly("velocity", [](const Model& model) { return as_complex(model.velocity); })
      .def_property_readonly("hamiltonian",
                             [](const Model& model) { return parts_of(detail::without_offsets(model.hamiltonian)); })
      .def("mirrors", &mirrors)
      .def("shown_records", &shown_records)
      .def("fault_at", [](const Model& model, double time, const Array<double>& z) {
        require_size(z, model.size());
        const auto fault = detail::find_fault(model, time, to_vector(z));
        return fault ? std::optional(fault->cause) : std::nullopt;
      });

  py::class_<Function>(module, "Function")
      .def(py::init<const std::vector<ComplexExpr>&, int>())
      .def("__call__", &Function::at)
      .def("along", &Function::along)
      .def("pieces", &Function::pieces);
  module.def("superoperator", &superoperator);
  module.def("inputs_read", &inputs_read);
  module.def("variables_read_directly", [](const std::vector<ComplexExpr>& expressions) {
    std::vector<Expr> roots;
    for (const ComplexExpr& e : expressions) detail::append(roots, {e.re, e.im});
    return detail::variables_read_directly(roots);
  });
  py::class_<ShiftFunction>(module, "ShiftFunction")
      .def(py::init<const JumpChannel&, int>())
      .def("__call__", &ShiftFunction::at);
}

}  // namespace cqtraj::bindings
