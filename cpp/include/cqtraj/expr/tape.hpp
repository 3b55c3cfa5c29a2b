// Expressions compiled to a list of instructions, and the interpreter that runs it.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "cqtraj/expr/expr.hpp"

namespace cqtraj::detail {

/// A straight-line program that computes shared subexpressions once.
/// Its registers hold time, the variables, the extra inputs, the constants, and then intermediate values.
class Tape {
 public:
  struct Instruction {
    Op op;
    int out;
    std::array<int, 3> in;
    const Table* table;
  };

  Tape() = default;

  Tape(const std::vector<Expr>& outputs, int variables, int extras = 0)
      : variables_(variables), inputs_(1 + variables + extras), registers_(inputs_) {
    const std::vector<Expr> order = subexpressions(outputs);
    ByFingerprint<Value> values;
    for (const Expr& e : order) {
      values[e.print()].location = e.arity() == 0 ? place_leaf(e) : -1;
      for (int i = 0; i < e.arity(); ++i) ++values[e[i].print()].readers;
    }
    // An output has a reader that never comes, and so keeps its register.
    for (const Expr& e : outputs) ++values[e.print()].readers;
    fuse_products(order, values);
    const int first_temporary = registers_;
    std::vector<int> unused;
    for (const Expr& e : order) {
      Value& value = values[e.print()];
      if (e.arity() == 0 || value.fused) continue;
      Instruction instruction{value.product < 0 ? e.op() : Op::kMulAdd, 0, {0, 0, 0}, e.table().get()};
      const std::vector<Expr> operands = operands_of(e, value.product);
      for (std::size_t i = 0; i < operands.size(); ++i) {
        Value& operand = values[operands[i].print()];
        instruction.in.at(i) = operand.location;
        if (--operand.readers == 0 && operand.location >= first_temporary) unused.push_back(operand.location);
      }
      if (unused.empty()) unused.push_back(registers_++);
      instruction.out = value.location = unused.back();
      unused.pop_back();
      if (e.table()) tables_.push_back(e.table());
      code_.push_back(instruction);
    }
    for (const Expr& e : outputs) outputs_.push_back(values[e.print()].location);
  }

  [[nodiscard]] int variables() const { return variables_; }
  [[nodiscard]] int extras() const { return inputs_ - 1 - variables_; }
  [[nodiscard]] int outputs() const { return static_cast<int>(outputs_.size()); }
  [[nodiscard]] std::size_t size() const { return code_.size(); }

 private:
  template <class T>
  friend class Evaluator;

  struct Value {
    int location = -1;
    int readers = 0;
    int product = -1;    ///< for a sum, the argument that is multiplied in the same instruction
    bool fused = false;  ///< for such a product
  };

  int place_leaf(const Expr& e) {
    if (e.op() == Op::kTime) return 0;
    if (e.is_constant()) {
      constants_.push_back(e.value());
      return registers_++;
    }
    const bool is_variable = e.op() == Op::kVariable;
    if (e.index() < 0 || e.index() >= (is_variable ? variables_ : extras())) {
      throw InputError(
          text("an expression uses ", is_variable ? "variable " : "draw ", e.index(), ", which is not declared"));
    }
    return 1 + e.index() + (is_variable ? 0 : variables_);
  }

  static void fuse_products(const std::vector<Expr>& order, ByFingerprint<Value>& values) {
    for (const Expr& e : order) {
      for (int i = 0; i < 2 && e.op() == Op::kAdd; ++i) {
        Value& term = values[e[i].print()];
        if (e[i].op() != Op::kMul || term.readers != 1) continue;
        term.fused = true;
        values[e.print()].product = i;
        break;
      }
    }
  }

  static std::vector<Expr> operands_of(const Expr& e, int product) {
    if (product >= 0) return {e[product][0], e[product][1], e[1 - product]};
    std::vector<Expr> operands;
    operands.reserve(e.arity());
    for (int i = 0; i < e.arity(); ++i) operands.push_back(e[i]);
    return operands;
  }

  int variables_ = 0;
  int inputs_ = 1;
  int registers_ = 1;
  std::vector<double> constants_;
  std::vector<Instruction> code_;
  std::vector<int> outputs_;  ///< the register of each
  std::vector<std::shared_ptr<const Table>> tables_;
};

/// Registers for one tape, of doubles, lanes or intervals. The tape must outlive it.
template <class T>
class Evaluator {
 public:
  explicit Evaluator(const Tape& tape) : tape_(&tape), registers_(tape.registers_, T(0.0)) {
    for (std::size_t i = 0; i < tape.constants_.size(); ++i) registers_[tape.inputs_ + i] = T(tape.constants_[i]);
  }

  /// Set these before `run`; they keep their values.
  T& extra(int index) { return registers_[1 + tape_->variables_ + index]; }

  [[gnu::noinline]] void run(const T& time, const T* variables) {
    T* const r = registers_.data();
    r[0] = time;
    for (int i = 0; i < tape_->variables_; ++i) r[1 + i] = variables[i];
    for (const Tape::Instruction& step : tape_->code_) {
      compute(step.op, r[step.out], r[step.in[0]], r[step.in[1]], r[step.in[2]], step.table);
    }
  }

  const T& operator[](int output) const { return registers_[tape_->outputs_[output]]; }

 private:
  const Tape* tape_;
  std::vector<T> registers_;
};

/// The values of some expressions at one point.
inline std::vector<double> evaluate(const std::vector<Expr>& expressions, double time, std::span<const double> z,
                                    std::span<const double> extras = {}) {
  const Tape tape(expressions, static_cast<int>(z.size()), static_cast<int>(extras.size()));
  Evaluator<double> evaluator(tape);
  for (int i = 0; i < tape.extras(); ++i) evaluator.extra(i) = extras[i];
  evaluator.run(time, z.data());
  std::vector<double> out(expressions.size());
  for (int i = 0; i < tape.outputs(); ++i) out[i] = evaluator[i];
  return out;
}

}  // namespace cqtraj::detail
