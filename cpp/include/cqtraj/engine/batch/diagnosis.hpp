// Finds out why a trajectory cannot go on, in the user's terms.
#pragma once

#include <cmath>
#include <optional>
#include <string>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/tape.hpp"
#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// Numbers beyond this count as having blown up: their squares still have to be added.
inline constexpr double kLargestValue = 1e140;

/// The first written expression that has no finite value at a point.
inline std::optional<Fault> find_undefined(const std::vector<Labelled>& written, double time,
                                           const std::vector<double>& z, const std::vector<double>& draws = {}) {
  for (const Labelled& item : written) {
    const double value = evaluate({item.value}, time, z, draws)[0];
    if (std::isfinite(value)) continue;
    for (const Expr& part : subexpressions({item.value})) {
      if (part.op() != Op::kTable) continue;
      const std::vector<double> table = evaluate({part, part[0]}, time, z, draws);
      if (std::isnan(table[0]) && std::isfinite(table[1])) {
        return Fault(text(item.label, " reads a Table at ", table[1], ", outside its range"), item.channel);
      }
    }
    return Fault(text(item.label, " is not finite: it is ", std::isnan(value) ? "NaN" : "infinite"), item.channel);
  }
  return std::nullopt;
}

inline std::optional<Fault> find_fault(const Model& model, double time, const std::vector<double>& z) {
  for (int i = 0; i < model.declared(); ++i) {
    if (!(std::abs(z[i]) < kLargestValue)) return text("the variable ", model.name_of(i), " blows up");
  }
  if (auto undefined = find_undefined(model.written, time, z)) return undefined;
  for (const Requirement& requirement : model.requirements) {
    if (!(evaluate({requirement.margin}, time, z)[0] >= 0)) return requirement.complaint;
  }
  return std::nullopt;
}

/// What is wrong at a point, or up to a few times `step` further along the flow.
inline std::optional<Fault> find_fault_ahead(const Model& model, double time, const std::vector<double>& z,
                                             double step) {
  if (auto fault = find_fault(model, time, z)) return fault;
  const std::vector<double> velocity = evaluate(model.velocity, time, z);
  for (const double multiple : {0.25, 1.0, 4.0, 64.0}) {
    std::vector<double> ahead = z;
    for (std::size_t i = 0; i < z.size(); ++i) ahead[i] += multiple * step * velocity[i];
    if (auto fault = find_fault(model, time + (multiple * step), ahead)) return fault;
  }
  return std::nullopt;
}

/// Moves z back along the flow, by at most the time `step`, to where a fault begins. Returns the time that it went.
inline double trace_fault_back(const Model& model, double time, std::vector<double>& z, double step) {
  const std::vector<double> velocity = evaluate(model.velocity, time, z);
  double back = 0;
  for (int round = 0; round < 40; ++round) {
    step /= 2;
    std::vector<double> earlier = z;
    for (std::size_t i = 0; i < z.size(); ++i) earlier[i] -= step * velocity[i];
    if (!find_fault(model, time - (back + step), earlier)) continue;
    z = std::move(earlier);
    back += step;
  }
  return back;
}

/// A cause, followed by the written expression with the largest value, as the likely reason for too short steps.
inline Fault blame_largest(const std::string& cause, const Model& model, double time, const std::vector<double>& z) {
  Fault fault(cause);
  double largest = 0;
  for (const Labelled& item : model.written) {
    const double value = evaluate({item.value}, time, z)[0];
    if (std::abs(value) <= largest) continue;
    largest = std::abs(value);
    fault = {text(cause, "; ", item.label, " is ", value), item.channel};
  }
  return fault;
}

inline Fault explain_stall(const Model& model, double time, const std::vector<double>& z, double step) {
  return find_fault_ahead(model, time, z, step)
      .value_or(blame_largest("the step size shrinks to nothing, because the motion blows up or switches without end",
                              model, time, z));
}

}  // namespace cqtraj::detail
