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
inline std::optional<std::string> find_undefined(const std::vector<Labelled>& written, double time,
                                                 const std::vector<double>& z, const std::vector<double>& draws = {}) {
  for (const Labelled& item : written) {
    const double value = evaluate({item.value}, time, z, draws)[0];
    if (std::isfinite(value)) continue;
    for (const Expr& part : subexpressions({item.value})) {
      if (part.op() != Op::kTable) continue;
      const std::vector<double> table = evaluate({part, part[0]}, time, z, draws);
      if (std::isnan(table[0]) && std::isfinite(table[1])) {
        return text(item.label, " reads a Table at ", table[1], ", outside its range");
      }
    }
    return text(item.label, " is not finite: it is ", std::isnan(value) ? "NaN" : "infinite");
  }
  return std::nullopt;
}

inline std::optional<std::string> find_fault(const Model& model, double time, const std::vector<double>& z) {
  for (int i = 0; i < model.size(); ++i) {
    if (!(std::abs(z[i]) < kLargestValue)) return text("the variable ", model.variables[i], " blows up");
  }
  if (auto undefined = find_undefined(model.written, time, z)) return undefined;
  for (const Requirement& requirement : model.requirements) {
    if (!(evaluate({requirement.margin}, time, z)[0] >= 0)) return requirement.complaint;
  }
  return std::nullopt;
}

/// What is wrong at a point, or up to a few times `step` further along the flow.
inline std::optional<std::string> find_fault_ahead(const Model& model, double time, const std::vector<double>& z,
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

/// The written expression with the largest value, as the likely cause of steps that are too short.
inline std::string name_largest(const Model& model, double time, const std::vector<double>& z) {
  std::string name;
  double largest = 0;
  for (const Labelled& item : model.written) {
    const double value = evaluate({item.value}, time, z)[0];
    if (std::abs(value) <= largest) continue;
    largest = std::abs(value);
    name = text("; ", item.label, " is ", value);
  }
  return name;
}

inline std::string explain_stall(const Model& model, double time, const std::vector<double>& z, double step) {
  return find_fault_ahead(model, time, z, step)
      .value_or("the step size shrinks to nothing, because the motion blows up or sticks to a discontinuity" +
                name_largest(model, time, z));
}

}  // namespace cqtraj::detail
