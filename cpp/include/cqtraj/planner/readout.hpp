// Checks a request, and compiles it.
#pragma once

#include <algorithm>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/model/checks.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/observe/readout.hpp"
#include "cqtraj/planner/event_sizes.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/planner/piecewise.hpp"
#include "cqtraj/planner/regression.hpp"

namespace cqtraj::detail {

/// What each kind of output plans itself with.
class ReadoutCompiler {
 public:
  static Readout compile(const Plan& plan, const Request& request) {
    ReadoutCompiler compiler(plan, request.memory_limit);
    compiler.plan_outputs(request, std::make_index_sequence<std::variant_size_v<Output>>());
    return compiler.finish();
  }

  [[nodiscard]] const Model& model() const { return plan_.model; }
  [[nodiscard]] std::size_t times() const { return plan_.times.size(); }
  [[nodiscard]] bool is_euler() const { return plan_.path == Path::kEuler; }
  [[nodiscard]] bool has_longer_steps() const { return plan_.timeline.has_longer_steps(); }
  [[nodiscard]] const MomentsOutput& moments() const { return readout_.moments(); }
  [[nodiscard]] int arrays() const { return static_cast<int>(readout_.arrays.size()); }

  /// The outputs of a kind that comes earlier in the list.
  template <class Kind>
  [[nodiscard]] std::vector<Kind> planned() const {
    std::vector<Kind> found;
    for (const Output& output : readout_.outputs) {
      if (const Kind* const own = std::get_if<Kind>(&output)) found.push_back(*own);
    }
    return found;
  }

  /// Adds a value to the tape, and returns its place.
  int value(const Expr& e, const std::string& label) {
    values_.push_back(with_forms(e));
    readout_.labels.push_back(label);
    return static_cast<int>(values_.size()) - 1;
  }

  /// Adds a real value that need only exist where a weight is positive.
  int value_where(const Quantity& weight, const ComplexExpr& e, const std::string& label) {
    std::vector<Labelled> written;
    return value(where(values_[weight.output] > 0, Checker(model(), written).real(as_planned(e), label), 0),
                 quote(label, e));
  }

  /// Adds <op> to the tape.
  Quantity expectation(const std::string& name, const Operator& terms, std::string label) {
    const OperatorSum op = this->op(terms, label);
    for (const Term& term : terms) {
      label = quote(label, term.coefficient.is_constant() ? ComplexExpr() : term.coefficient);
    }
    const double rounding = rounding_of(terms);
    const std::vector<Residual> residuals = hermiticity_residuals(op, rounding);
    const bool is_real = std::all_of(residuals.begin(), residuals.end(), [&](const Residual& residual) {
      return probe(residual, model().inputs()) == Verdict::kVanishes;
    });
    const Quantity quantity{name, value(hermitian_expectation(op.transformed(hermitian_part)), label), is_real ? 1 : 2};
    if (!is_real) {
      const auto skew = [&](const Matrix& matrix) { return significant_skew_part(matrix, rounding); };
      value(hermitian_expectation(op.transformed(skew)), label);
    }
    return quantity;
  }

  [[nodiscard]] int variable(const Expr& e, const std::string& label) const {
    std::vector<Labelled> unused;
    return Checker(model(), unused).variable_index(e, label);
  }

  [[nodiscard]] OperatorSum op(Operator terms, const std::string& label) const {
    std::vector<Labelled> unused;
    for (Term& term : terms) term.coefficient = as_planned(term.coefficient);
    return Checker(model(), unused).op(terms, label);
  }

  [[nodiscard]] std::vector<double> times_from(std::size_t first) const {
    return {plan_.times.begin() + static_cast<std::ptrdiff_t>(first), plan_.times.end()};
  }

  /// From the output time that is meant, up to the rounding of a sum of steps.
  [[nodiscard]] HistoryPlan history_from(std::optional<double> at, const std::string& label) const {
    const double wanted = at.value_or(plan_.times.front());
    const auto nearest = std::min_element(plan_.times.begin(), plan_.times.end(), [&](double a, double b) {
      return std::abs(a - wanted) < std::abs(b - wanted);
    });
    if (!(std::abs(*nearest - wanted) <= 1e-9 * plan_.span())) {
      throw InputError(
          text(label, ".at is ", wanted, ", which is not one of the output times; the nearest is ", *nearest));
    }
    return {static_cast<std::size_t>(nearest - plan_.times.begin()),
            static_cast<std::size_t>(plan_.times.end() - nearest)};
  }

  RegressionPlan regression(const OperatorSum& a, const OperatorSum& b, std::size_t first, const std::string& label) {
    const std::vector<int> read = variables_in(a.varying_coefficients());
    if (!model().acting.empty() || (!read.empty() && read.back() >= model().declared())) {
      throw InputError(
          label +
          " is of an operator, which needs dynamics that are linear in the state, but here an expectation value acts");
    }
    need_kets();
    RegressionPlan out{std::make_shared<const Plan>(plan_doubled(plan_, times_from(first))),
                       RowOperator(a, RowOperator::Rows::kAll),
                       Tape(a.varying_coefficients(), model().size()),
                       {},
                       static_cast<int>(values_.size())};
    require_memory(out.doubled->workspace_bytes(), label + ", in each thread,");
    for (const auto& [coefficient, matrix] : b.parts()) {
      value(coefficient, label);
      out.b.push_back(matrix);
    }
    return out;
  }

  /// Adds an array to the result, and returns its index.
  int array(ArrayPlan plan) {
    readout_.arrays.push_back(std::move(plan));
    return arrays() - 1;
  }

  /// Counts memory against the limit.
  void reserve(double bytes_per_time, const std::string& what) {
    const double bytes = static_cast<double>(times()) * bytes_per_time;
    require_memory(bytes, text(what, " at ", times(), " times"));
    bytes_ += bytes;
  }

  void need_kets() { readout_.needs_kets = true; }

  /// The values from one on, followed by some variables, as polynomials between jumps if they are such.
  [[nodiscard]] std::optional<PiecewisePlan> piecewise(int first, const std::vector<int>& variables) const {
    std::vector<Expr> chosen(values_.begin() + first, values_.end());
    for (const int variable : variables) chosen.push_back(Expr::variable(variable));
    return plan_piecewise(plan_, chosen, readout_.forms);
  }

 private:
  ReadoutCompiler(const Plan& plan, double memory_limit) : plan_(plan), memory_limit_(memory_limit) {}

  template <std::size_t... Index>
  void plan_outputs(const Request& request, std::index_sequence<Index...> /*unused*/) {
    const auto add = [this](auto outputs) {
      for (auto& output : outputs) readout_.outputs.emplace_back(std::move(output));
    };
    (add(std::variant_alternative_t<Index, Output>::plan(request, *this)), ...);
  }

  Readout finish() {
    const std::vector<Form>& forms = readout_.forms;
    readout_.tape = Tape(values_, model().size(), static_cast<int>(forms.size()));
    if (!forms.empty()) readout_.detail = Detail::kPopulations;
    if (readout_.needs_kets ||
        std::any_of(forms.begin(), forms.end(), [](const Form& form) { return !form.above.empty(); })) {
      readout_.detail = Detail::kAmplitudes;
    }
    readout_.event_sizes = event_sizes(model(), readout_.moments().quantities, values_, forms);
    readout_.scrambles = plan_.sobol ? kScrambles : 0;
    for (const ArrayPlan& array : readout_.arrays) {
      if (array.has_errors) bytes_ += static_cast<double>(readout_.scrambles * array.size() * sizeof(double));
    }
    require_memory(bytes_, plan_.sobol ? "the result, with a copy for each scramble," : "the result as a whole");
    require_memory(plan_.workspace_bytes(), text("each thread, for kets of dimension ", model().dim, ","));
    return std::move(readout_);
  }

  void require_memory(double bytes, const std::string& what) const {
    constexpr double kGibibyte = 1 << 30;
    if (bytes > memory_limit_) {
      throw MemoryLimitError(
          text(what, " needs ", bytes / kGibibyte, " GiB of memory; the limit is ", memory_limit_ / kGibibyte, " GiB"));
    }
  }

  /// With each estimate in terms of the observer's variables.
  [[nodiscard]] ComplexExpr as_planned(ComplexExpr e) const {
    for (Expr* part : {&e.re, &e.im}) {
      if (!model().observer.inputs.empty()) *part = substituted({*part}, model().observer.inputs)[0];
    }
    return e;
  }

  /// With each expectation read from the sample's own ket.
  Expr with_forms(const Expr& value) {
    if (model().expectations.empty()) return value;
    return rewritten({value}, [this](const Expr& e, const std::vector<Expr>& arguments) {
      const bool is_expectation = e.op() == Op::kVariable && e.index() >= model().declared();
      return is_expectation ? extra_input(form_of(model().expectations[e.index() - model().declared()]))
                            : with_arguments(e, arguments);
    })[0];
  }

  Expr hermitian_expectation(const OperatorSum& hermitian) {
    std::vector<Expr> terms;
    for (const OperatorSum::Part& part : hermitian.parts()) {
      if (is_uniform(part.matrix)) {
        terms.push_back(part.matrix.coeff(0, 0).real() * part.coefficient);
        continue;
      }
      terms.push_back(part.coefficient * extra_input(form_of(part.matrix)));
    }
    return sum(terms);
  }

  /// Equal matrices share one form.
  int form_of(const Matrix& matrix) {
    const auto [place, is_new] = forms_.try_emplace(fingerprint_of(matrix), static_cast<int>(readout_.forms.size()));
    if (is_new) readout_.forms.emplace_back(matrix);
    return place->second;
  }

  const Plan& plan_;
  double memory_limit_;
  double bytes_ = 0;
  Readout readout_;
  std::vector<Expr> values_;
  ByFingerprint<int> forms_;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Readout make_readout(const Plan& plan, const Request& request) {
  return ReadoutCompiler::compile(plan, request);
}

}  // namespace cqtraj::detail
