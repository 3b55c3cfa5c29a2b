// The interface through which a tape asks for limits. limits.hpp implements it.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "cqtraj/expr/node.hpp"
#include "cqtraj/linked.hpp"

namespace cqtraj::detail {

/// Gives an expression its limit at a point where it is 0/0, 0 × ∞ or ∞ - ∞.
class LimitFinder {
 public:
  LimitFinder() = default;
  LimitFinder(const LimitFinder&) = delete;
  LimitFinder& operator=(const LimitFinder&) = delete;
  virtual ~LimitFinder() = default;

  /// `inputs` has a value for each leaf in `inputs_of` the expression. The result is NaN without a finite limit.
  virtual double at(std::span<const double> inputs) = 0;
};

CQTRAJ_LINKED std::unique_ptr<LimitFinder> make_limit_finder(const Expr& root);

/// The leaves that are not constant.
inline std::vector<Expr> inputs_of(const Expr& root) {
  std::vector<Expr> leaves = subexpressions({root});
  std::erase_if(leaves, [](const Expr& e) { return e.arity() > 0 || e.is_constant(); });
  return leaves;
}

}  // namespace cqtraj::detail
