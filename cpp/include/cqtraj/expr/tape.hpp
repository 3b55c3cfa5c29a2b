// Expressions compiled to a list of instructions, and the interpreter that runs it.
#pragma once

#include <array>
#include <memory>
#include <span>
#include <type_traits>
#include <utility>
#include <vector>

#include "cqtraj/expr/limit_finder.hpp"
#include "cqtraj/expr/operations.hpp"
#include "cqtraj/expr/parameters.hpp"
#include "cqtraj/program/runner.hpp"

namespace cqtraj::detail {

template <Packs P, class Visit>
void for_each_number(Lanes<P>& x, Visit visit) {
  visit(x);
}

template <class T, class Visit>
void for_each_number(Enclosure<T>& x, Visit visit) {
  auto& [size, from, to] = x.unresolved;
  for (T* const number : {&x.start, &x.slope.low, &x.slope.high, &x.range.low, &x.range.high, &size, &from, &to})
    visit(*number);
}

/// A straight-line program that computes shared subexpressions once.
/// Its first registers hold the outputs, in order, so that a kernel can index them where they are.
/// A part that reads only numbers and parameters takes no instruction: it is an entry of the table of constants.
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
      : variables_(variables), outputs_(static_cast<int>(outputs.size())), registers_(outputs_), extras_(extras, -1) {
    const std::vector<Expr> order = subexpressions(outputs);
    ByFingerprint<Value> values;
    place_outputs(outputs, values);
    for (const Expr& e : order) {
      if (is_input(e) && values[e.fingerprint()].location < 0)
        place_leaf(e, values[e.fingerprint()].location = registers_++);
      for (int i = 0; i < e.arity(); ++i) ++values[e[i].fingerprint()].readers;
    }
    for (int& location : extras_) location = location < 0 ? registers_++ : location;
    // An output has a reader that never comes, and so keeps its register.
    for (const Expr& e : outputs) ++values[e.fingerprint()].readers;
    fuse_products(order, values);
    const int first_temporary = registers_;
    std::vector<int> unused;
    for (const Expr& e : order) {
      Value& value = values[e.fingerprint()];
      if (is_input(e) || value.fused) continue;
      Instruction instruction{value.product < 0 ? e.op() : Op::kMulAdd, 0, {0, 0, 0}, e.table().get()};
      const std::vector<Expr> operands = operands_of(e, value.product);
      for (std::size_t i = 0; i < operands.size(); ++i) {
        Value& operand = values[operands[i].fingerprint()];
        instruction.in.at(i) = operand.location;
        if (--operand.readers == 0 && operand.location >= first_temporary) unused.push_back(operand.location);
      }
      if (value.location < 0) {
        if (unused.empty()) unused.push_back(registers_++);
        value.location = unused.back();
        unused.pop_back();
      }
      instruction.out = value.location;
      if (e.table()) tables_.push_back(e.table());
      code_.push_back(instruction);
    }
    note_singular_outputs(outputs, order, values);
  }

  [[nodiscard]] int variables() const { return variables_; }
  [[nodiscard]] int extras() const { return static_cast<int>(extras_.size()); }
  [[nodiscard]] int outputs() const { return outputs_; }
  [[nodiscard]] std::size_t size() const { return code_.size(); }

 private:
  template <class T>
  friend class Evaluator;

  /// Calling machine code costs as much as interpreting so many instructions, or as one on enclosures.
  static constexpr std::size_t kShortestCompiled = 12;

  /// The registers, as the slots of a routine.
  template <class T>
  struct Registers {
    std::vector<T*> places;

    template <class Visit>
    void for_each_slot(Visit visit) {
      for (T* const place : places) for_each_number(*place, [&](auto& number) { visit(number, Slot::kExact); });
    }
  };

  /// Defined in engine/integrators/compile.hpp.
  [[nodiscard]] CQTRAJ_LINKED Routine write_routine(const Target& target, bool is_for_bounds) const;
  template <class T>
  [[nodiscard]] Routine write_routine() const;

  struct Value {
    int location = -1;
    int readers = 0;
    int product = -1;    ///< for a sum, the argument that is multiplied in the same instruction
    bool fused = false;  ///< for such a product
  };

  struct Copy {
    int from;
    int to;
  };

  /// An output that may be 0/0 at some point, and the registers of its inputs.
  struct Singular {
    Expr value;
    int output;
    std::vector<int> inputs;
  };

  static bool is_input(const Expr& e) { return e.arity() == 0 || e.is_fixed(); }

  void note_singular_outputs(const std::vector<Expr>& outputs, const std::vector<Expr>& order,
                             ByFingerprint<Value>& values) {
    Fingerprints found;
    for (const Expr& e : order) {
      bool is_singular = can_be_singular(e);
      for (int i = 0; i < e.arity() && !found.empty(); ++i) is_singular |= found.contains(e[i].fingerprint());
      if (is_singular) found.insert(e.fingerprint());
    }
    for (const Expr& e : outputs) {
      if (found.erase(e.fingerprint()) == 0 || e.is_fixed()) continue;
      Singular& singular = singular_.emplace_back(Singular{e, values[e.fingerprint()].location, {}});
      for (const Expr& input : inputs_of(e)) singular.inputs.push_back(values[input.fingerprint()].location);
    }
  }

  void place_outputs(const std::vector<Expr>& outputs, ByFingerprint<Value>& values) {
    for (int i = 0; i < outputs_; ++i) {
      int& location = values[outputs[i].fingerprint()].location;
      if (location >= 0 && !outputs[i].is_fixed()) {
        repeats_.push_back({location, i});
        continue;
      }
      location = i;
      if (is_input(outputs[i])) place_leaf(outputs[i], i);
    }
  }

  void place_leaf(const Expr& e, int location) {
    const bool is_variable = e.op() == Op::kVariable;
    if (e.op() == Op::kTime) {
      time_ = location;
    } else if (e.is_constant()) {
      constants_.emplace_back(location, e.value());
    } else if (e.is_fixed()) {
      formulas_.emplace_back(location, e);
    } else if (e.index() < 0 || e.index() >= (is_variable ? variables_ : extras())) {
      throw InputError(
          text("an expression uses ", is_variable ? "variable " : "draw ", e.index(), ", which is not declared"));
    } else if (is_variable) {
      loads_.push_back({e.index(), location});
    } else {
      extras_[e.index()] = location;
    }
  }

  static void fuse_products(const std::vector<Expr>& order, ByFingerprint<Value>& values) {
    for (const Expr& e : order) {
      for (int i = 0; i < 2 && e.op() == Op::kAdd; ++i) {
        Value& term = values[e[i].fingerprint()];
        if (e[i].op() != Op::kMul || term.readers != 1 || e[i].is_fixed()) continue;
        term.fused = true;
        values[e.fingerprint()].product = i;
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
  int outputs_ = 0;
  int registers_ = 0;
  int time_ = -1;            ///< its register, if it is read
  std::vector<int> extras_;  ///< the register of each
  std::vector<std::pair<int, double>> constants_;
  std::vector<std::pair<int, Expr>> formulas_;  ///< of the constants that depend on parameters
  std::vector<Copy> loads_;                     ///< from the variables that are read
  std::vector<Instruction> code_;
  std::vector<Copy> repeats_;  ///< to the outputs that equal an earlier one
  std::vector<Singular> singular_;
  std::vector<std::shared_ptr<const Table>> tables_;
  std::array<LazyRoutine, 2> routines_;  ///< for values, and for their bounds
};

/// What runs the routine of a tape on values of the type T. Only real lanes and their enclosures have one.
template <class T>
struct TapeRunner {
  static constexpr bool kExists = false;
};

template <Packs P>
  requires(P != kSymbolic)
struct TapeRunner<Lanes<P>> : RoutineRunner<P> {
  static constexpr bool kExists = true;
  static constexpr bool kIsForBounds = false;
  using RoutineRunner<P>::RoutineRunner;
};

template <class T>
struct TapeRunner<Enclosure<T>> : TapeRunner<T> {
  static constexpr bool kIsForBounds = true;
  using TapeRunner<T>::TapeRunner;
};

/// Registers for one tape, of doubles, lanes or enclosures. The tape must outlive it.
template <class T>
class Evaluator {
 public:
  /// If it is given the variables, it reads them where they are.
  explicit Evaluator(const Tape& tape, const T* variables = nullptr)
      : tape_(&tape), registers_(tape.registers_, T(0.0)), variables_(variables) {
    T* const r = registers_.data();
    for (const auto& [location, value] : tape.constants_) r[location] = T(value);
    for (const auto& [location, formula] : tape.formulas_) {
      const auto value = [e = formula] { return with_parameters({e}, ParameterValues::current())[0].value(); };
      // A program serves all values, and so asks for them whenever a thread begins to run it.
      if constexpr (requires { T::deferred(value); }) {
        r[location] = T::deferred(value);
      } else {
        r[location] = T(value());
      }
    }
    std::vector<const T*> at(registers_.size());
    for (std::size_t i = 0; i < registers_.size(); ++i) at[i] = r + i;
    for (const Tape::Copy& load : tape.loads_) {
      if (variables != nullptr && load.to >= tape.outputs_) {
        at[load.to] = variables + load.from;
      } else {
        loads_.push_back(load);
      }
    }
    code_.reserve(tape.code_.size());
    for (const auto& [op, out, in, table] : tape.code_)
      code_.push_back({op, r + out, at[in[0]], at[in[1]], at[in[2]], table});
    if constexpr (TapeRunner<T>::kExists) {
      constexpr bool kIsForBounds = TapeRunner<T>::kIsForBounds;
      if (code_.size() < (kIsForBounds ? 1 : Tape::kShortestCompiled)) return;
      Tape::Registers<T> slots;
      // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the routine writes only the outputs, which are our own
      for (const T* const place : at) slots.places.push_back(const_cast<T*>(place));
      const auto write = [&tape] { return tape.write_routine(kTarget, kIsForBounds); };
      runner_ = std::make_unique<TapeRunner<T>>(tape.routines_[kIsForBounds ? 1 : 0], write, slots);
    }
  }
  Evaluator(const Evaluator&) = delete;
  Evaluator(Evaluator&&) noexcept = default;
  Evaluator& operator=(const Evaluator&) = delete;
  Evaluator& operator=(Evaluator&&) = delete;
  ~Evaluator() = default;

  /// Set these before `run`; they keep their values.
  T& extra(int index) { return registers_[tape_->extras_[index]]; }

  /// The outputs may mean nothing outside the `wanted` lanes.
  CQTRAJ_INLINE void run(const T& time, const T* variables, Mask wanted = ~Mask{0}) {
    T* const r = registers_.data();
    if (tape_->time_ >= 0) r[tape_->time_] = time;
    for (const Tape::Copy& load : loads_) r[load.to] = variables[load.from];
    if (!code_.empty()) interpret(wanted);
    for (const Tape::Copy& repeat : tape_->repeats_) r[repeat.to] = r[repeat.from];
  }

  CQTRAJ_INLINE void run(const T& time) { run(time, variables_); }

  const T& operator[](int output) const { return registers_[output]; }
  std::span<T> outputs() { return {registers_.data(), static_cast<std::size_t>(tape_->outputs_)}; }
  /// The outputs from the given one on.
  [[nodiscard]] const T* from(int output) const { return registers_.data() + output; }

 private:
  /// An instruction, with the addresses of its registers.
  struct Bound {
    Op op;
    T* out;
    const T* a;
    const T* b;
    const T* c;
    const Table* table;
  };

  [[gnu::noinline]] void interpret([[maybe_unused]] Mask wanted) {
    bool is_done = false;
    if constexpr (TapeRunner<T>::kExists)
      is_done = runner_ && runner_->run(wanted & TapeRunner<T>::Real::kAll, 0, [] {}) == 0;
    if (!is_done) {
      for (const Bound& step : code_) compute(step.op, *step.out, *step.a, *step.b, *step.c, step.table);
    }
    if constexpr (requires(T x) { x == x; }) {
      for (const Tape::Singular& singular : tape_->singular_) {
        if (const Mask lanes = undefined_in(registers_[singular.output])) take_limits(singular, lanes);
      }
    }
  }

  CQTRAJ_INLINE static Mask undefined_in(const T& x) {
    if constexpr (std::is_same_v<T, double>) {
      return std::isnan(x) ? 1 : 0;
    } else {
      return ~(x == x) & T::kAll;  // NOLINT(misc-redundant-expression)
    }
  }

  /// Lanes with the same inputs are done as one.
  [[gnu::noinline, gnu::cold]] void take_limits(const Tape::Singular& singular, Mask lanes) {
    for (const Tape::Copy& load : tape_->loads_) {
      if (variables_ != nullptr) registers_[load.to] = variables_[load.from];
    }
    finders_.resize(tape_->singular_.size());
    std::unique_ptr<LimitFinder>& finder = finders_[&singular - tape_->singular_.data()];
    if (!finder) finder = make_limit_finder(singular.value);
    for (const int input : singular.inputs) lanes &= ~undefined_in(registers_[input]);
    while (lanes != 0) {
      Mask alike = lanes;
      point_.clear();
      for (const int input : singular.inputs) {
        point_.push_back(reinterpret_cast<const double*>(&registers_[input])[first_lane(lanes)]);
        alike &= static_cast<Mask>(registers_[input] == point_.back());
      }
      registers_[singular.output] = select(alike, T(finder->at(point_)), registers_[singular.output]);
      lanes &= ~alike;
    }
  }

  const Tape* tape_;
  std::vector<T> registers_;
  const T* variables_;
  std::vector<Tape::Copy> loads_;
  std::vector<Bound> code_;
  std::unique_ptr<TapeRunner<T>> runner_;
  std::vector<std::unique_ptr<LimitFinder>> finders_;  ///< of each singular output, once it needs one
  std::vector<double> point_;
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
