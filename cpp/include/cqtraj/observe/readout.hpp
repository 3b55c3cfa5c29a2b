// A request, checked and compiled. Every reported quantity is an expression in z, t and a few forms <ψ|M|ψ>.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "cqtraj/lanes/grid.hpp"
#include "cqtraj/model/checks.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/observe/moments.hpp"
#include "cqtraj/observe/piecewise_plan.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/step/batch.hpp"

namespace cqtraj::detail {

/// One or two consecutive outputs of the tape: a real value, or a real and an imaginary part.
struct Quantity {
  std::string name;
  int output;
  int parts;
};

struct Axis {
  int variable;
  Grid edges;

  [[nodiscard]] std::size_t bins() const { return edges.points().size() - 1; }

  /// The bins of values between the outer edges.
  template <int P>
  [[nodiscard]] CQTRAJ_INLINE Lanes<P> find(const Lanes<P>& x) const {
    return min(edges.count_up_to(x), static_cast<double>(bins())) - 1;
  }
};

/// Its sums have the shape [time, bin or outside, parts and then the squared modulus].
struct Histogram {
  Quantity weight;
  std::vector<Axis> axes;
  std::size_t bins = 1;

  [[nodiscard]] std::size_t cell_size() const { return weight.parts + 1; }
  [[nodiscard]] std::size_t size_per_time() const { return (bins + 1) * cell_size(); }
};

class Readout {
 public:
  Tape tape;
  std::vector<Form> forms;           ///< the tape's extra inputs
  std::vector<Quantity> quantities;  ///< the variables and the observables, whose outputs come first
  int columns = 0;                   ///< those outputs
  std::vector<Histogram> histograms;
  std::vector<Quantity> conditionals;  ///< the weight, and then the value
  std::vector<std::string> labels;     ///< of each output, for messages
  std::optional<PiecewisePlan> piecewise;
  Detail detail = Detail::kNothing;
  bool store_rho;
  std::uint64_t keep_from;
  std::uint64_t keep;
  double memory_limit;

  Readout(const Plan& plan, const Request& request)
      : store_rho(request.store_rho),
        keep_from(request.keep_from),
        keep(request.keep),
        memory_limit(request.memory_limit) {
    const Model& model = plan.model;
    for (int i = 0; i < model.size(); ++i) {
      quantities.push_back(
          {model.variables[i], add_output(Expr::variable(i), "the variable " + model.variables[i]), 1});
    }
    for (const Observable& observable : request.observables) {
      quantities.push_back(
          add_operator(model, observable.name, observable.op, text("observables['", observable.name, "']")));
    }
    columns = static_cast<int>(outputs_.size());
    std::set<std::string> names;
    for (const Quantity& quantity : quantities) {
      if (!names.insert(quantity.name).second) {
        throw InputError(
            text("observables['", quantity.name, "'] has the name of a classical variable or another observable"));
      }
    }
    for (const Density& density : request.densities) add_density(model, density);
    for (const Conditional& conditional : request.conditionals) add_conditional(model, conditional);
    tape = Tape(outputs_, model.size(), static_cast<int>(forms.size()));
    if (!forms.empty()) detail = Detail::kPopulations;
    if (store_rho || keep > 0 ||
        std::any_of(forms.begin(), forms.end(), [](const Form& form) { return !form.above.empty(); })) {
      detail = Detail::kAmplitudes;
    }
    check_memory(plan);
    piecewise = plan_piecewise(plan, {outputs_.begin(), outputs_.begin() + columns}, forms);
  }

 private:
  int add_output(const Expr& value, const std::string& label) {
    outputs_.push_back(value);
    labels.push_back(label);
    return static_cast<int>(outputs_.size()) - 1;
  }

  Expr expectation(const OperatorSum& hermitian) {
    std::vector<Expr> terms;
    for (const OperatorSum::Part& part : hermitian.parts()) {
      if (is_uniform(part.matrix)) {
        terms.push_back(part.matrix.coeff(0, 0).real() * part.coefficient);
        continue;
      }
      auto form = std::find_if(forms.begin(), forms.end(), [&](const Form& known) {
        return known.matrix.nonZeros() == part.matrix.nonZeros() &&
               combine(1, known.matrix, -1, part.matrix).nonZeros() == 0;
      });
      if (form == forms.end()) form = forms.insert(form, Form(part.matrix));
      terms.push_back(part.coefficient * Expr::draw(static_cast<int>(form - forms.begin())));
    }
    return sum(terms);
  }

  Quantity add_operator(const Model& model, const std::string& name, const Operator& terms, std::string label) {
    std::vector<Labelled> written;
    const OperatorSum op = Checker(model, written).op(terms, label);
    for (const Term& term : terms) {
      label = quote(label, term.coefficient.is_constant() ? ComplexExpr() : term.coefficient);
    }
    const std::vector<Residual> residuals = hermiticity_residuals(op);
    const bool is_real = std::all_of(residuals.begin(), residuals.end(), [&](const Residual& residual) {
      return probe(residual, model.size()) == Verdict::kVanishes;
    });
    const Quantity quantity{name, add_output(expectation(op.transformed(hermitian_part)), label), is_real ? 1 : 2};
    if (!is_real) add_output(expectation(op.transformed(skew_part)), label);
    return quantity;
  }

  static Axis make_axis(int variable, const std::vector<double>& edges, const std::string& label) {
    if (edges.size() < 2) throw InputError(label + " needs at least two edges");
    for (std::size_t i = 1; i < edges.size(); ++i) {
      if (!(edges[i] > edges[i - 1])) {
        throw InputError(text(label, " must increase and hold no NaN, but ", edges[i], " follows ", edges[i - 1]));
      }
    }
    return {variable, Grid(edges)};
  }

  void add_density(const Model& model, const Density& density) {
    const std::string label = text("densities['", density.name, "']");
    if (density.edges.empty()) throw InputError(label + ".bins needs at least one variable");
    Histogram histogram{add_operator(model, density.name, density.op, label + ".operator"), {}};
    std::vector<Labelled> unused;
    double bins = 1;
    for (const auto& [variable, edges] : density.edges) {
      const int index = Checker(model, unused).variable_index(variable, label + ".bins");
      histogram.axes.push_back(make_axis(index, edges, text(label, ".bins['", model.variables[index], "']")));
      bins *= static_cast<double>(histogram.axes.back().bins());
    }
    require_memory(bins * sizeof(double), text(label, " with ", bins, " bins"));
    histogram.bins = static_cast<std::size_t>(bins);
    histograms.push_back(std::move(histogram));
  }

  void add_conditional(const Model& model, const Conditional& conditional) {
    const std::string label = text("conditionals['", conditional.name, "']");
    const Quantity weight = add_operator(model, conditional.name, conditional.on, label + ".on");
    if (weight.parts != 1) throw InputError(label + ".on must be Hermitian and positive, such as a projector");
    std::vector<Labelled> written;
    add_output(where(outputs_.back() > 0, Checker(model, written).real(conditional.value, label + ".value"), 0),
               quote(label + ".value", conditional.value));
    conditionals.push_back({conditional.name, weight.output, 2});
  }

  void require_memory(double bytes, const std::string& what) const {
    constexpr double kGibibyte = 1 << 30;
    if (bytes > memory_limit) {
      throw InputError(
          text(what, " needs ", bytes / kGibibyte, " GiB of memory; the limit is ", memory_limit / kGibibyte, " GiB"));
    }
  }

  void check_memory(const Plan& plan) const {
    const auto times = static_cast<double>(plan.times.size());
    const double dim = plan.model.dim;
    double total = 0;
    const auto add = [&](double bytes_per_time, const std::string& what) {
      require_memory(times * bytes_per_time, text(what, " at ", plan.times.size(), " times"));
      total += times * bytes_per_time;
    };
    add(static_cast<double>((columns * sizeof(Moment)) + (conditionals.size() * sizeof(WeightedMoment))),
        text("the moments of ", quantities.size(), " observables"));
    for (const Histogram& histogram : histograms) {
      add(static_cast<double>(histogram.size_per_time() * sizeof(double)),
          text("densities['", histogram.weight.name, "'] with ", histogram.bins, " bins"));
    }
    if (store_rho) add(dim * dim * sizeof(Complex), text("store_rho with dimension ", plan.model.dim));
    add(static_cast<double>(keep) *
            ((dim * sizeof(Complex)) + static_cast<double>(plan.model.size() * sizeof(double)) + (256 / times)),
        text("keep = ", keep, " with dimension ", plan.model.dim));
    require_memory(total, "the result as a whole");
    require_memory(plan.workspace_bytes(), text("each thread, for kets of dimension ", plan.model.dim, ","));
  }

  std::vector<Expr> outputs_;
};

}  // namespace cqtraj::detail
