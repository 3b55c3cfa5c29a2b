// How much one rare event could change each reported quantity. An error bar cannot include events not yet sampled.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/structure/closed_form.hpp"

namespace cqtraj::detail {

/// The width of each expression's bounds, or with `from_zero` their magnitude. It is 0 for an unbounded expression,
/// which includes any whose square could overflow.
inline std::vector<double> widths_over(const std::vector<Expr>& expressions, const std::vector<Enclosure<double>>& z,
                                       const std::vector<Interval<double>>& extras, bool from_zero) {
  const Tape tape(expressions, static_cast<int>(z.size()), static_cast<int>(extras.size()));
  Evaluator<Enclosure<double>> bounds(tape);
  for (int i = 0; i < tape.extras(); ++i) bounds.extra(i) = Enclosure<double>::within(extras[i]);
  bounds.run(Enclosure<double>::within(Interval<double>::everything()), z.data());
  std::vector<double> out;
  for (int i = 0; i < tape.outputs(); ++i) {
    const double width = from_zero ? bounds[i].range.magnitude() : bounds[i].range.width();
    out.push_back(width < 1e140 ? width : 0);
  }
  return out;
}

/// For a bounded quantity, its whole range. For any other, how far the largest kicks could move it from z = 0.
inline std::vector<double> event_sizes(const Model& model, const std::vector<Quantity>& quantities,
                                       const std::vector<Expr>& values, const std::vector<Form>& forms) {
  using Bounds = Enclosure<double>;
  const ParameterValues usual(model.parameters);
  const std::vector<Bounds> anywhere(model.size(), Bounds::within(Interval<double>::everything()));
  std::vector<Bounds> kicked(model.size(), Bounds(0.0));
  for (const JumpChannel* jump : model.all_jumps()) {
    std::vector<Expr> shifts = values_of(jump->move.change);
    for (Expr& shift : shifts) shift = shift * jump->move.duration.value_or(1);
    // A draw from any of the distributions is mostly below 2 in magnitude.
    const std::vector<double> sizes =
        widths_over(shifts, anywhere, std::vector(jump->move.draws.size(), Interval<double>(-2, 2)), true);
    auto size = sizes.begin();
    for (const auto& [variable, change] : jump->move.change) {
      kicked[variable] = Bounds::within({0, std::max(kicked[variable].range.high, *size++)});
    }
  }
  std::vector<Interval<double>> expectations;
  for (const Form& form : forms) {
    const auto [lowest, highest] = std::minmax_element(form.diagonal.begin(), form.diagonal.end());
    const double norm = norm_bound(form.matrix);
    expectations.push_back(form.above.empty() ? Interval<double>(*lowest, *highest) : Interval<double>(-norm, norm));
  }
  const std::vector<double> whole = widths_over(values, anywhere, expectations, false);
  const std::vector<double> near = widths_over(values, kicked, expectations, false);
  std::vector<double> out;
  out.reserve(quantities.size());
  for (const Quantity& quantity : quantities) out.push_back(std::max(whole[quantity.output], near[quantity.output]));
  return out;
}

}  // namespace cqtraj::detail
