// The one way to make a Model, for C++ and Python alike.
#pragma once

#include <set>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/model/description.hpp"
#include "cqtraj/model/model.hpp"

namespace cqtraj {
namespace detail {

using Channel =
    std::variant<Jump, Coupling, CorrelatedJumps, Monitor, Heterodyne, Diffusion, BackReaction, MeanField, Trigger>;

/// Everything that was told to a builder.
struct Description {
  std::vector<std::string> variables;
  std::vector<double> parameters;
  std::vector<std::pair<int, int>> pairs;
  ComplexExpr classical_hamiltonian;
  Components drift;
  Operator hamiltonian;
  std::vector<Channel> channels;
  std::vector<Matrix> estimates;
  std::vector<Matrix> expectations;
  std::optional<int> dim;
  std::vector<int> dims;
  std::vector<int> top_levels;
};

/// Defined in assembly.hpp.
CQTRAJ_LINKED Model assemble(const Description& description);
CQTRAJ_LINKED ComplexExpr expectation_of(const Operator& op, Description& description, bool is_estimate);

}  // namespace detail

/// Collects the parts of a model. `build` checks them, and throws InputError.
class ModelBuilder {
 public:
  /// Declares a classical variable that is not one of a canonical pair.
  Expr variable(const std::string& name) {
    std::vector<std::string>& names = description_.variables;
    if (!declared_.insert(name).second) {
      throw InputError(detail::text("the variable '", name, "' is declared twice"));
    }
    if (!description_.expectations.empty() || !description_.estimates.empty())
      throw InputError("declare every variable before the first estimate or expectation");
    if (names.size() == kMaxVariables) {
      throw InputError(detail::text("a model may have at most ", kMaxVariables, " classical variables"));
    }
    names.push_back(name);
    return Expr::variable(static_cast<int>(names.size()) - 1);
  }

  /// Declares a coordinate and its momentum.
  std::pair<Expr, Expr> pair(const std::string& coordinate, const std::string& momentum) {
    const Expr q = variable(coordinate);
    const Expr p = variable(momentum);
    description_.pairs.emplace_back(q.index(), p.index());
    return {q, p};
  }

  /// The expectation of an operator in each trajectory's own ket, for use in any expression.
  ComplexExpr expectation(const Operator& op) { return detail::expectation_of(op, description_, false); }

  /// The mean of an operator in the state that is conditioned on the classical record, for use in any expression.
  ComplexExpr estimate(const Operator& op) {
    if (!description_.expectations.empty()) throw InputError("declare every estimate before the first expectation");
    return detail::expectation_of(op, description_, true);
  }

  /// For the bindings: the values of `Expr::parameter(i)` at which the model is checked.
  void parameters(std::vector<double> values) { description_.parameters = std::move(values); }

  void classical_hamiltonian(ComplexExpr energy) { description_.classical_hamiltonian = std::move(energy); }
  void drift(Components velocity) { description_.drift = std::move(velocity); }
  void hamiltonian(Operator op) { description_.hamiltonian = std::move(op); }

  /// Needed only if the model has no matrix.
  void dim(int dimension) { description_.dim = dimension; }

  /// The dimension of each subsystem. The last one's level changes fastest.
  void dims(std::vector<int> sizes) { description_.dims = std::move(sizes); }
  /// The levels at which the space is cut off. Negative ones count from the end, and {-1} is the top of each subsystem.
  void truncated(std::vector<int> levels) { description_.top_levels = std::move(levels); }

  /// Adds any of the channels in description.hpp.
  template <class Channel>
  void add(Channel channel) {
    description_.channels.emplace_back(std::move(channel));
  }

  [[nodiscard]] Model build() const { return detail::assemble(description_); }

 private:
  detail::Description description_;
  std::set<std::string> declared_;
};

}  // namespace cqtraj
