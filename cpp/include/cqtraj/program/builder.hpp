// Collects the operations that symbolic lanes do. It folds constants, zeros and ones, and does each operation once.
//
// Folding changes no value, apart from the sign of a zero. Where it drops a product with zero, the other factor has to
// be finite, and that becomes a condition for leaving the program.
#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <stdexcept>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/program/program.hpp"

namespace cqtraj::detail {

/// The lane code does something that a program cannot. The message completes "not compiled, because".
struct NotCompiled : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// A value in the program that is being written.
struct Symbol {
  enum Kind : std::uint8_t { kNumber, kCondition, kBits };

  int node = -1;           ///< or -1 for a constant, which takes the precision of what it meets
  std::uint64_t bits = 0;  ///< of the constant; for a number, those of a double
  Kind kind = kNumber;

  static Symbol number(double value) { return {-1, std::bit_cast<std::uint64_t>(value), kNumber}; }
  static Symbol condition(bool holds) { return {-1, holds ? ~std::uint64_t{0} : 0, kCondition}; }

  [[nodiscard]] bool is_constant() const { return node < 0; }
  [[nodiscard]] bool is(double value) const { return is_constant() && std::bit_cast<double>(bits) == value; }
  [[nodiscard]] Symbol as(Kind other) const { return {node, bits, other}; }
  auto operator<=>(const Symbol&) const = default;
};

using Operands = std::vector<Symbol>;

struct ProgramNode {
  Code code;
  bool is_single = false;
  Operands in = {};
  int number = 0;
  bool is_steady = false;  ///< it follows from constants and steady slots
  bool is_closed = false;  ///< it lies in the body of a loop that has ended
};

class ProgramBuilder {
 public:
  /// LLVM takes about a second for so many, and code of this size no longer fits the processor's cache.
  static constexpr std::size_t kMostNodes = 12'000;

  /// While it lives, all symbolic lanes of this thread write to it.
  ProgramBuilder(const Target& target, bool is_single) : target_(target), is_single_(is_single) { current_ = this; }
  ProgramBuilder(const ProgramBuilder&) = delete;
  ProgramBuilder& operator=(const ProgramBuilder&) = delete;
  ~ProgramBuilder() { current_ = nullptr; }

  static ProgramBuilder& current() { return *current_; }

  [[nodiscard]] const std::vector<ProgramNode>& nodes() const { return nodes_; }
  [[nodiscard]] bool is_single(const Symbol& x) const { return !x.is_constant() && nodes_[x.node].is_single; }
  [[nodiscard]] bool is_steady(const Symbol& x) const { return x.is_constant() || nodes_[x.node].is_steady; }
  /// Only a program that has to give the real code's bits needs them.
  [[nodiscard]] bool has_guesses() const { return target_.has_guesses && !is_single_; }

  /// A node that can be computed wherever it is needed: before the program, or straight from a slot.
  [[nodiscard]] bool is_free(int node) const {
    const ProgramNode& own = nodes_[node];
    return own.is_steady || own.code == Code::kLoad || (own.code == Code::kConvert && is_free(own.in[0].node));
  }

  [[nodiscard]] int slots() const { return slots_; }
  [[nodiscard]] const std::vector<std::function<double()>>& parameters() const { return parameters_; }

  /// All parameters come before any other slot.
  Symbol parameter(std::function<double()> value) {
    parameters_.push_back(std::move(value));
    return load(Slot::kSteady);
  }

  /// From the next slot.
  Symbol load(Slot use) {
    const Symbol exact =
        add({.code = Code::kLoad, .number = slots_++, .is_steady = use == Slot::kSteady}, Symbol::kNumber);
    return use == Slot::kRounded ? rounded(exact) : exact;
  }

  Symbol rounded(const Symbol& x) { return is_single_ ? in_precision(x, true) : x; }

  Symbol in_precision(const Symbol& x, bool single) {
    if (x.is_constant() || is_single(x) == single) return x;
    const Code code = x.kind == Symbol::kCondition ? Code::kConvertCondition : Code::kConvert;
    return shared({.code = code, .is_single = single, .in = {x}}, x.kind);
  }

  /// In single precision if any operand is. So what depends on the time alone stays a double.
  Symbol apply(Code code, Symbol::Kind kind, Operands in, int number = 0) {
    if (const std::optional<Symbol> simpler = simplified(code, in)) return *simpler;
    if (static_cast<int>(code) < kLanewiseCodes && std::ranges::all_of(in, &Symbol::is_constant)) {
      in.resize(3);
      return {-1, folded(code, in, number, std::make_integer_sequence<int, kLanewiseCodes>()), kind};
    }
    const bool single = std::ranges::any_of(in, [&](const Symbol& x) { return is_single(x); });
    for (Symbol& x : in) x = in_precision(x, single);
    return shared({.code = code, .is_single = single, .in = std::move(in), .number = number}, kind);
  }

  /// A function of the library, in double precision. The context must outlive the program.
  Symbol call(ScalarFunction function, const void* context, const Symbol& x) {
    if (x.is_constant()) return Symbol::number(function(context, std::bit_cast<double>(x.bits)));
    const auto address = [](auto pointer) { return Symbol{-1, std::bit_cast<std::uintptr_t>(pointer), Symbol::kBits}; };
    const Operands in = {in_precision(x, false), address(function), address(context)};
    return in_precision(shared({.code = Code::kCall, .in = in}, Symbol::kNumber), is_single(x));
  }

  Symbol negated(const Symbol& condition) {
    return apply(Code::kXor, Symbol::kCondition, {condition, Symbol::condition(true)});
  }

  /// The program leaves the lanes in which this holds to the real code.
  void leave_if(const Symbol& condition) { scopes_.back().exits.push_back(condition); }
  void require_finite(const Symbol& x) { scopes_.back().finite.push_back(x); }

  /// All reasons to leave that this scope has had so far, as one condition.
  Symbol exits() {
    Scope& scope = scopes_.back();
    Operands terms = unimplied(std::exchange(scope.finite, {}));
    // A sum is finite only if its terms are. An unbounded interval ends at the largest double, so those are scaled
    // down.
    for (Symbol& x : terms) x = is_single(x) ? x : apply(Code::kMul, Symbol::kNumber, {x, Symbol::number(0x1p-20)});
    for (const Symbol& total : folded_by_kind(Code::kAdd, terms)) {
      const Symbol size = apply(Code::kAbs, Symbol::kNumber, {total});
      scope.exits.push_back(negated(apply(Code::kLess, Symbol::kCondition, {size, Symbol::number(HUGE_VAL)})));
    }
    Symbol any = Symbol::condition(false);
    for (const Symbol& one : folded_by_kind(Code::kOr, scope.exits)) any = apply(Code::kOr, one.kind, {any, one});
    scope.exits = {any};
    return any;
  }

  /// What follows, up to `end_scope`, concerns only some lanes.
  void begin_scope() { scopes_.emplace_back(); }

  /// Returns the reasons to leave that it gave those lanes.
  Symbol end_scope(const Symbol& lanes) {
    const Symbol found = apply(Code::kAnd, Symbol::kCondition, {exits(), lanes});
    scopes_.pop_back();
    return found;
  }

  /// Replaces the values that go round a loop by what they are in any one round. The first is the loop's condition.
  int begin_loop(Operands& carried) {
    const bool single = is_single(carried.front());
    for (Symbol& x : carried) x = in_precision(x, single || is_single(x));
    const int loop = add({.code = Code::kLoop, .number = static_cast<int>(carried.size())}, Symbol::kBits).node;
    for (Symbol& x : carried)
      x = add({.code = Code::kCarry, .is_single = single || is_single(x), .in = {x, x}}, x.kind);
    return loop;
  }

  void end_loop(int loop, const Operands& next) {
    const int last_carry = loop + nodes_[loop].number;
    for (int k = loop + 1; k <= last_carry; ++k) {
      Symbol x = in_precision(next[k - loop - 1], nodes_[k].is_single);
      // The interpreter updates them one after the other.
      if (x.node > loop && x.node <= last_carry && x.node != k) x = apply(Code::kCopy, x.kind, {x});
      nodes_[k].in[1] = x;
    }
    const int end = add({.code = Code::kRepeat, .number = loop}, Symbol::kBits).node;
    for (int k = last_carry + 1; k < end; ++k) nodes_[k].is_closed = !is_free(k);
  }

 private:
  struct Scope {
    Operands exits;
    Operands finite;
  };

  template <int... Index>
  static std::uint64_t folded(Code code, const Operands& in, int number, std::integer_sequence<int, Index...> /*all*/) {
    constexpr std::array kFunctions = {evaluate<static_cast<Code>(Index), double>...};
    return kFunctions.at(static_cast<std::size_t>(code))(in[0].bits, in[1].bits, in[2].bits, number);
  }

  Symbol add(ProgramNode node, Symbol::Kind kind) {
    for (const Symbol& x : node.in) {
      if (!x.is_constant() && nodes_[x.node].is_closed)
        throw std::logic_error("a loop did not name all that it changes");
    }
    if (nodes_.size() == kMostNodes)
      throw NotCompiled("it has more than " + std::to_string(kMostNodes) + " operations");
    nodes_.push_back(std::move(node));
    return {static_cast<int>(nodes_.size()) - 1, 0, kind};
  }

  Symbol shared(ProgramNode node, Symbol::Kind kind) {
    node.is_steady = std::ranges::all_of(node.in, [&](const Symbol& x) { return is_steady(x); });
    int& known = known_.try_emplace({node.code, node.in, node.number}, -1).first->second;
    if (known < 0 || nodes_[known].is_closed) known = add(std::move(node), kind).node;
    return {known, 0, kind};
  }

  std::optional<Symbol> simplified(Code code, const Operands& in) {
    const auto of = [&](Code other, Operands operands) { return apply(other, Symbol::kNumber, std::move(operands)); };
    const auto is_unit = [](const Symbol& x) { return x.is(0) || x.is(1) || x.is(-1); };
    if (code == Code::kFma || code == Code::kFnma) {
      const bool is_negative = code == Code::kFnma;
      if (in[2].is(0) && is_negative) return of(Code::kMul, {of(Code::kNegate, {in[0]}), in[1]});
      if (target_.has_fma && !is_unit(in[0]) && !is_unit(in[1]) && !in[2].is(0)) return std::nullopt;
      return of(is_negative ? Code::kSub : Code::kAdd, {in[2], of(Code::kMul, {in[0], in[1]})});
    }
    if (code == Code::kSelect && (in[0].is_constant() || in[1] == in[2])) return in[0].bits != 0 ? in[1] : in[2];
    if (in.size() != 2 || in[0].is_constant() == in[1].is_constant()) return std::nullopt;
    const Symbol& constant = in[in[0].is_constant() ? 0 : 1];
    const Symbol& other = in[in[0].is_constant() ? 1 : 0];
    if (constant.kind == Symbol::kCondition && code != Code::kXor)
      return (constant.bits != 0) == (code == Code::kAnd) ? other : constant;
    if ((code == Code::kAdd && constant.is(0)) || (code == Code::kSub && in[1].is(0))) return other;
    if (code != Code::kMul || !is_unit(constant)) return std::nullopt;
    if (constant.is(0)) require_finite(other);
    return constant.is(0) ? constant : constant.is(1) ? other : of(Code::kNegate, {other});
  }

  /// Without the values that are finite if some other one is, because they are a term or a factor of that.
  Operands unimplied(Operands values) {
    std::ranges::sort(values, std::greater());
    std::vector<bool> is_implied(nodes_.size());
    Operands out;
    for (const Symbol& value : values) {
      if (value.is_constant() || is_implied[value.node]) continue;
      out.push_back(value);
      for (Operands open = {value}; !open.empty();) {
        const Symbol x = open.back();
        open.pop_back();
        if (x.is_constant() || is_implied[x.node]) continue;
        is_implied[x.node] = true;
        const ProgramNode& node = nodes_[x.node];
        const bool passes_on = (node.code <= Code::kSqrt && node.code != Code::kDiv) || node.code == Code::kConvert;
        if (passes_on) open.insert(open.end(), node.in.begin(), node.in.end());
      }
    }
    return out;
  }

  /// Combines the steady values, the other doubles and the singles, each in a balanced tree.
  Operands folded_by_kind(Code code, const Operands& values) {
    std::array<Operands, 3> groups;
    for (const Symbol& x : values) groups.at(is_steady(x) ? 0 : is_single(x) ? 2 : 1).push_back(x);
    Operands out;
    for (Operands& group : groups) {
      for (std::size_t k = 0; k + 1 < group.size(); k += 2)
        group.push_back(apply(code, group[k].kind, {group[k], group[k + 1]}));
      if (!group.empty()) out.push_back(group.back());
    }
    return out;
  }

  static inline thread_local ProgramBuilder* current_ = nullptr;
  Target target_;
  bool is_single_;
  int slots_ = 0;
  std::vector<std::function<double()>> parameters_;
  std::vector<ProgramNode> nodes_;
  std::map<std::tuple<Code, Operands, int>, int> known_;
  std::vector<Scope> scopes_ = {{}};
};

}  // namespace cqtraj::detail
