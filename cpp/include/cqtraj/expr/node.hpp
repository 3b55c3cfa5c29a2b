// The immutable graph behind an expression.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <memory>
#include <unordered_map>
#include <unordered_set>
#include <utility>
#include <vector>

#include "cqtraj/expr/op.hpp"
#include "cqtraj/expr/table.hpp"
#include "cqtraj/lanes/hash.hpp"

namespace cqtraj {
namespace detail {

/// The deepest graph that is allowed. The functions that walk a graph recurse, and must stay within a thread's stack.
inline constexpr int kMaxDepth = 2000;

/// A 128-bit hash of an expression's structure. Equal fingerprints stand for equal expressions.
struct Fingerprint {
  // The starting values are digits of π.
  std::uint64_t low = 0x243F6A8885A308D3;
  std::uint64_t high = 0x13198A2E03707344;

  void absorb(std::uint64_t word) {
    low = mix_bits(low ^ word) + high;
    high = mix_bits(high + std::rotl(word, 29)) ^ low;
  }
  void absorb(double number) { absorb(std::bit_cast<std::uint64_t>(number)); }
  auto operator<=>(const Fingerprint&) const = default;

  struct Hash {
    std::size_t operator()(const Fingerprint& key) const { return key.low; }
  };
};

template <class Value>
using ByFingerprint = std::unordered_map<Fingerprint, Value, Fingerprint::Hash>;

using Fingerprints = std::unordered_set<Fingerprint, Fingerprint::Hash>;

/// Flags for the kinds of leaf that occur anywhere in an expression.
enum Uses : std::uint8_t { kUsesTime = 1, kUsesVariable = 2, kUsesExtra = 4, kUsesNonFinite = 8, kUsesParameter = 16 };

struct Node {
  Op op = Op::kConstant;
  double value = 0;  ///< a constant's value, or the index of a variable, a parameter or an extra input
  std::array<std::shared_ptr<const Node>, 3> arguments;
  std::shared_ptr<const Table> table;
  Fingerprint fingerprint;
  int arity = 0;
  int depth = 0;
  unsigned uses = 0;
};

/// The value of an operation on constants. Defined in operations.hpp.
inline double fold(Op op, const std::array<double, 3>& arguments, const Table* table);

}  // namespace detail

/// A real function of time and the classical variables. Copies share their graph.
class Expr {
 public:
  using Op = detail::Op;

  Expr(double value = 0) : Expr(Op::kConstant, value == 0 ? 0.0 : value) {}
  static Expr time() { return {Op::kTime, 0}; }
  static Expr variable(int index) { return {Op::kVariable, static_cast<double>(index)}; }
  /// See parameters.hpp.
  static Expr parameter(int index) { return {Op::kParameter, static_cast<double>(index)}; }
  /// The index-th random number of a jump.
  static Expr draw(int index) { return {Op::kExtra, static_cast<double>(index)}; }

  /// A node for an operation, without any simplification except that constant arguments are folded.
  [[gnu::noinline]] static Expr make(Op op, const std::vector<Expr>& arguments,
                                     std::shared_ptr<const Table> table = {}) {
    detail::Node node;
    node.op = op;
    node.arity = static_cast<int>(arguments.size());
    node.table = std::move(table);
    node.fingerprint.absorb(static_cast<std::uint64_t>(op));
    std::array<double, 3> values{};
    for (std::size_t i = 0; i < arguments.size(); ++i) {
      const detail::Node& argument = *arguments[i].node_;
      node.arguments.at(i) = arguments[i].node_;
      node.fingerprint.absorb(argument.fingerprint.low);
      node.fingerprint.absorb(argument.fingerprint.high);
      node.depth = std::max(node.depth, argument.depth + 1);
      node.uses |= argument.uses;
      values.at(i) = argument.value;
    }
    // A branch may be undefined, so long as it is not taken.
    if (op == Op::kWhere && !arguments[0].uses(detail::kUsesNonFinite) && !arguments[0].is_constant()) {
      node.uses &= ~detail::kUsesNonFinite;
    }
    if (node.depth == 1 && (node.uses & ~detail::kUsesNonFinite) == 0) {
      return detail::fold(op, values, node.table.get());
    }
    if (node.depth > detail::kMaxDepth) {
      throw InputError(
          detail::text("an expression or its derivative nests more than ", detail::kMaxDepth, " operations deep"));
    }
    if (node.table) {
      for (const double number : node.table->numbers()) node.fingerprint.absorb(number);
    }
    return Expr(std::make_shared<const detail::Node>(std::move(node)));
  }

  [[nodiscard]] Op op() const { return node_->op; }
  [[nodiscard]] double value() const { return node_->value; }
  [[nodiscard]] int index() const { return static_cast<int>(node_->value); }
  [[nodiscard]] int arity() const { return node_->arity; }
  [[nodiscard]] int depth() const { return node_->depth; }
  [[nodiscard]] Expr operator[](int argument) const { return Expr(node_->arguments.at(argument)); }
  [[nodiscard]] const std::shared_ptr<const Table>& table() const { return node_->table; }
  [[nodiscard]] const detail::Fingerprint& fingerprint() const { return node_->fingerprint; }
  [[nodiscard]] bool uses(unsigned what) const { return (node_->uses & what) != 0; }
  [[nodiscard]] bool is_constant() const { return op() == Op::kConstant; }
  /// Whether the expression reads only numbers and parameters, and so is the same all through a run.
  [[nodiscard]] bool is_fixed() const { return !uses(detail::kUsesTime | detail::kUsesVariable | detail::kUsesExtra); }
  [[nodiscard]] bool is(double number) const { return is_constant() && value() == number; }
  [[nodiscard]] bool same_as(const Expr& other) const { return fingerprint() == other.fingerprint(); }

 private:
  explicit Expr(std::shared_ptr<const detail::Node> node) : node_(std::move(node)) {}

  [[gnu::noinline]] Expr(Op leaf, double value) {
    detail::Node node;
    node.op = leaf;
    node.value = value;
    node.fingerprint.absorb(static_cast<std::uint64_t>(leaf));
    node.fingerprint.absorb(value);
    if (leaf == Op::kTime) node.uses = detail::kUsesTime;
    if (leaf == Op::kVariable) node.uses = detail::kUsesVariable;
    if (leaf == Op::kExtra) node.uses = detail::kUsesExtra;
    if (leaf == Op::kParameter) node.uses = detail::kUsesParameter;
    if (!std::isfinite(value)) node.uses = detail::kUsesNonFinite;
    node_ = std::make_shared<const detail::Node>(std::move(node));
  }

  std::shared_ptr<const detail::Node> node_;
};

namespace detail {

/// Every distinct subexpression of the roots, each after its arguments.
inline std::vector<Expr> subexpressions(const std::vector<Expr>& roots) {
  std::vector<Expr> order;
  Fingerprints seen;
  const auto visit = [&](const auto& self, const Expr& e) -> void {
    if (!seen.insert(e.fingerprint()).second) return;
    for (int i = 0; i < e.arity(); ++i) self(self, e[i]);
    order.push_back(e);
  };
  for (const Expr& root : roots) visit(visit, root);
  return order;
}

/// The indices of the variables that the roots read, in increasing order.
inline std::vector<int> variables_in(const std::vector<Expr>& roots) {
  std::vector<int> found;
  for (const Expr& e : subexpressions(roots)) {
    if (e.op() == Op::kVariable) found.push_back(e.index());
  }
  std::sort(found.begin(), found.end());
  return found;
}

/// Rebuilds the roots from the leaves up. `replace(e, arguments)` returns the replacement of the node e, given the
/// replacements of its arguments.
template <class Replace>
std::vector<Expr> rewritten(const std::vector<Expr>& roots, Replace replace) {
  ByFingerprint<Expr> known;
  std::vector<Expr> arguments;
  for (const Expr& e : subexpressions(roots)) {
    arguments.clear();
    for (int i = 0; i < e.arity(); ++i) arguments.push_back(known.at(e[i].fingerprint()));
    known.emplace(e.fingerprint(), replace(e, arguments));
  }
  std::vector<Expr> out;
  out.reserve(roots.size());
  for (const Expr& root : roots) out.push_back(known.at(root.fingerprint()));
  return out;
}

/// The operation of e, on other arguments.
inline Expr with_arguments(const Expr& e, const std::vector<Expr>& arguments) {
  for (int i = 0; i < e.arity(); ++i) {
    if (!arguments[i].same_as(e[i])) return Expr::make(e.op(), arguments, e.table());
  }
  return e;
}

}  // namespace detail
}  // namespace cqtraj
