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
#include "cqtraj/planner/local_rate.hpp"
#include "cqtraj/planner/piecewise.hpp"
#include "cqtraj/planner/regression.hpp"
#include "cqtraj/structure/lattice.hpp"

namespace cqtraj::detail {

/// What each kind of output plans itself with.
class ReadoutCompiler {
 public:
  static Readout compile(const Plan& plan, const Request& request) {
    ReadoutCompiler compiler(plan, request.memory_limit, request.check.value_or(plan.path != Path::kEuler));
    compiler.is_sobol_ = request.sampling == Sampling::kSobol;
    compiler.readout_.ticks.halvings = request.package.tick_halvings;
    compiler.readout_.ticks.are_outputs = request.package.ticks_are_outputs;
    compiler.plan_outputs(request, std::make_index_sequence<std::variant_size_v<Output>>());
    return compiler.finish();
  }

  static Readout compile_for_pilot(const Plan& plan, const std::vector<Matrix>& matrices) {
    ReadoutCompiler compiler(plan, kInfinity, true);
    std::vector<Expr> values;
    values.reserve(plan.model.declared());
    for (int i = 0; i < plan.model.declared(); ++i) values.push_back(Expr::variable(i));
    // The bias is largest in the distance from a curved wall, and the variables' own means and variances understate it.
    append(values, plan.triggers.curved_walls);
    for (const Matrix& matrix : matrices) values.push_back(extra_input(compiler.form_of(matrix)));
    if (plan.splitting.squared_rate.outputs() > 0) values.push_back(sqrt(squared_local_rate(plan.model).value_or(0)));
    std::vector<Quantity> quantities;
    quantities.reserve(values.size());
    for (const Expr& value : values) quantities.push_back({"", compiler.value(value, "a value of the pilot"), 1});
    compiler.need_kets();
    compiler.readout_.outputs = {MomentsOutput::of(std::move(quantities), compiler), FinalStatesOutput()};
    return compiler.finish();
  }

  [[nodiscard]] const Model& model() const { return plan_.model; }
  [[nodiscard]] std::size_t times() const { return plan_.times.size(); }
  [[nodiscard]] bool checks() const { return checks_; }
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
      return spot_check(residual, model().inputs()) == SpotCheck::kVanishes;
    });
    const Quantity quantity{name, value(hermitian_expectation(op.transformed(hermitian_part)), label), is_real ? 1 : 2};
    if (!is_real) {
      const auto skew = [&](const Matrix& matrix) { return significant_skew_part(matrix, rounding); };
      value(hermitian_expectation(op.transformed(skew)), label);
    }
    return quantity;
  }

  /// The same for an operator that is Hermitian by construction.
  Quantity real_expectation(const OperatorSum& op, const std::string& label) {
    return {"", value(hermitian_expectation(op.transformed(hermitian_part)), label), 1};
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

  /// The index of the output time at which something begins: the one that is meant, up to the rounding of a sum.
  std::size_t start_at(std::optional<double> at, const std::string& label) {
    const double wanted = at.value_or(plan_.times.front());
    const auto nearest = std::min_element(plan_.times.begin(), plan_.times.end(), [&](double a, double b) {
      return std::abs(a - wanted) < std::abs(b - wanted);
    });
    if (!(std::abs(*nearest - wanted) <= 1e-9 * plan_.span())) {
      throw InputError(
          text(label, ".at is ", wanted, ", which is not one of the output times; the nearest is ", *nearest));
    }
    return readout_.ticks.anchors.emplace_back(nearest - plan_.times.begin());
  }

  /// From an output time on, and close enough for the given frequencies.
  void need_ticks(std::size_t first, const std::vector<double>& frequencies, double ticks_per_period = 4) {
    // Only a first guess, which the check corrects.
    constexpr double kFewestTicks = 64;
    TickRequest& ticks = readout_.ticks;
    ticks.first = std::min(ticks.first.value_or(first), first);
    ticks.anchors.push_back(first);
    double highest = 0;
    for (const double frequency : frequencies) highest = std::max(highest, std::abs(frequency));
    readout_.highest_frequency = std::max(readout_.highest_frequency, highest);
    ticks.spacing = std::min({ticks.spacing, (plan_.times.back() - plan_.times[first]) / kFewestTicks,
                              2 * std::numbers::pi / ticks_per_period / highest});
    // A spectrum holds a complex value for each lane, and two for each of a few finished trajectories.
    readout_.bytes_per_tick += sizeof(Complex) * (frequencies.empty() ? 1.0 : plan_.lanes() + 16.0);
  }

  /// Adds a table to the check, and the arrays of its sums to the result. Returns its place, if the run has a check.
  std::optional<std::size_t> check(CheckedTable table) {
    if (!checks_ || table.columns() == 0) return std::nullopt;
    const std::size_t rows = table.rows(times());
    for (const Steps steps : check_steps()) {
      for (CheckedTable::Piece& piece : table.pieces) {
        const std::size_t moments = table.summary == CheckedTable::kMoments ? 2 : 4;
        const bool has_moments =
            table.summary == CheckedTable::kMoments || table.summary == CheckedTable::kWeightedMoments;
        piece.arrays(steps) =
            array({CheckPlan::kind_of(steps, table.kind), piece.name, has_moments ? Merge::kWeighted : Merge::kSum,
                   has_moments ? std::vector{rows, piece.columns, moments, kNumbersIn<WeightedMoment>}
                               : std::vector<std::size_t>{rows, piece.columns + 1, 2}});
      }
    }
    readout_.check.tables.push_back(std::move(table));
    return readout_.check.tables.size() - 1;
  }

  RegressionPlan regression(const OperatorSum& a, const OperatorSum& b, const std::optional<OperatorSum>& left,
                            const HistoryPlan& history, const std::string& label) {
    const std::vector<int> read = variables_in(a.varying_coefficients());
    if (!model().acting.empty() || (!read.empty() && read.back() >= model().declared())) {
      throw InputError(
          label +
          " is of an operator, which needs dynamics that are linear in the state, but here an expectation value acts");
    }
    need_kets();
    RegressionPlan out{readout_.second_runs.size(),
                       history.first,
                       std::make_shared<const Plan>(plan_doubled(plan_, times_from(history.first))),
                       {},
                       RowOperator(a, RowOperator::Rows::kAll),
                       Tape(a.varying_coefficients(), model().size()),
                       {},
                       {},
                       static_cast<int>(values_.size()),
                       history.is_at_ticks};
    for (const OperatorSum::Part& part : a.parts()) out.parts_of_a.push_back(part.matrix);
    require_memory(out.doubled->workspace_bytes(), label + ", in each thread,");
    for (const auto& [coefficient, matrix] : b.parts()) {
      value(coefficient, label);
      out.b.push_back(matrix);
    }
    if (left) {
      for (const auto& [coefficient, matrix] : left->parts()) {
        value(coefficient, label);
        out.left_adjoint.push_back(adjoint(matrix));
      }
      // An operator that is zero has no parts, and must not pass for the identity.
      if (left->empty()) out.b.clear();
    }
    return readout_.second_runs.emplace_back(std::move(out));
  }

  /// Adds an array to the result, and returns its index.
  int array(ArrayPlan plan) {
    readout_.arrays.push_back(std::move(plan));
    return arrays() - 1;
  }

  /// Refuses an output that is beyond the memory limit by itself, before its arrays are sized.
  void reserve(double bytes_per_time, const std::string& what, bool is_array = true) {
    const double bytes = static_cast<double>(times()) * bytes_per_time;
    require_memory(bytes, text(what, " at ", times(), " times"));
    if (!is_array) kept_bytes_ += bytes;
  }

  void need_kets() { readout_.needs_kets = true; }

  /// The values from one on, followed by some variables, as polynomials between jumps if they are such.
  [[nodiscard]] std::optional<PiecewisePlan> piecewise(int first, const std::vector<int>& variables) const {
    std::vector<Expr> chosen(values_.begin() + first, values_.end());
    for (const int variable : variables) chosen.push_back(Expr::variable(variable));
    return plan_piecewise(plan_, chosen, readout_.forms);
  }

 private:
  ReadoutCompiler(const Plan& plan, double memory_limit, bool checks) : plan_(plan), checks_(checks) {
    readout_.memory_limit = memory_limit;
  }

  [[nodiscard]] std::span<const Steps> check_steps() const {
    return std::span(kCheckSteps).first(plan_.has_noise() ? 2 : 1);
  }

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
    readout_.scrambles = is_sobol_ ? kScrambles : 0;
    for (const Steps steps : check_steps().first(readout_.has_check() ? check_steps().size() : 0)) {
      readout_.check.failures(steps) =
          array({CheckPlan::kind_of(steps, CheckPlan::kFailuresKind), "", Merge::kSum, {2}});
    }
    double bytes = kept_bytes_;
    for (const ArrayPlan& array : readout_.arrays)
      bytes += static_cast<double>((1 + (array.has_errors ? readout_.scrambles : 0)) * array.size() * sizeof(double));
    require_memory(bytes, is_sobol_ ? "the result, with a copy for each scramble," : "the result as a whole");
    require_memory(plan_.workspace_bytes(), text("each thread, for kets of dimension ", model().dim, ","));
    return std::move(readout_);
  }

  void require_memory(double bytes, const std::string& what) const { readout_.require_memory(bytes, what); }

  /// With each estimate in terms of the observer's variables, and its thresholds met as the model's own are.
  [[nodiscard]] ComplexExpr as_planned(ComplexExpr e) const {
    for (Expr* part : {&e.re, &e.im}) {
      if (!model().observer.inputs.empty()) *part = substituted({*part}, model().observer.inputs)[0];
      if (lattice_.rounds()) *part = lattice_.with_exact_ties({*part})[0];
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
  Lattice lattice_{plan_.model};
  bool checks_;
  bool is_sobol_ = false;
  double kept_bytes_ = 0;
  Readout readout_;
  std::vector<Expr> values_;
  ByFingerprint<int> forms_;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Readout make_readout(const Plan& plan, const Request& request) {
  return ReadoutCompiler::compile(plan, request);
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Plan second_run_of(const Plan& first, const RegressionPlan& regression, StepSchedule schedule) {
  Plan second = *regression.doubled;
  if (second.has_noise()) std::get<Splitting>(second.method).dt = std::min(schedule.dt, first.dt);
  const TickRequest& ticks = first.tick_request;
  if (regression.is_spectrum) second.tick_request = {0, {}, ticks.spacing, ticks.halvings, ticks.are_outputs};
  set_schedule(second, std::move(schedule));
  return second;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Readout make_pilot_readout(const Plan& plan, const std::vector<Matrix>& matrices) {
  return ReadoutCompiler::compile_for_pilot(plan, matrices);
}

}  // namespace cqtraj::detail
