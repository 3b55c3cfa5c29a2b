// The values of the parameters. A leaf for a parameter has none of its own, so one tape or plan serves all values.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "cqtraj/expr/node.hpp"
#include "cqtraj/linked.hpp"

namespace cqtraj::detail {

/// A scope in which the parameters have values: each Evaluator that this thread constructs meanwhile reads them.
///
/// Planning happens outside any such scope. A planner that looks at a parameter's value therefore fails, and so a plan
/// that does get made is right for every value.
class ParameterValues {
 public:
  explicit ParameterValues(std::span<const double> values) : outer_(std::exchange(of_thread(), values)) {}
  ParameterValues(const ParameterValues&) = delete;
  ParameterValues& operator=(const ParameterValues&) = delete;
  ~ParameterValues() { of_thread() = outer_; }

  static std::span<const double> current() { return of_thread(); }

 private:
  static std::span<const double>& of_thread() {
    thread_local std::span<const double> values;
    return values;
  }

  std::span<const double> outer_;
};

/// The roots with numbers in place of their parameters. A part that is then 0/0, such as sin(k t) / k at k = 0, becomes
/// its limit. Throws InputError for a parameter without a value. Defined in limits.hpp.
CQTRAJ_LINKED std::vector<Expr> with_parameters(const std::vector<Expr>& roots, std::span<const double> values);

}  // namespace cqtraj::detail
