// Runs a routine on the real lanes of a batch, in place of the code that it was written from.
//
// In double precision a routine gives that code's own bits, so the code itself serves until there is machine code. In
// single precision the interpreter does, and the code takes only the lanes that the routine leaves to it. Either way, a
// lane's result depends neither on the compiler nor on the other lanes.
#pragma once

#include <bit>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/program/interpreter.hpp"

namespace cqtraj::detail {

/// Calls are counted in rounds of so many, since all threads share the counters.
inline constexpr std::uint64_t kCallsInRound = 64;

/// Calls one program, as machine code if there is any.
template <Packs P>
class ProgramCaller {
 public:
  /// Machine code takes so many `lanes` at once.
  ProgramCaller(const Program& program, int lanes)
      : program_(program),
        lanes_(lanes),
        usual_(program.code->variants.at(std::countr_zero(static_cast<unsigned>(lanes)))),
        scalar_(program.code->variants[0]) {}

  /// Counts the call if it has none.
  CQTRAJ_INLINE ProgramEntry machine_code(Mask active) {
    SharedCode::Variant& variant = P == kNarrow && active == 1 ? scalar_ : usual_;
    const ProgramEntry entry = variant.entry.load(std::memory_order_acquire);
    if (entry == nullptr && calls_++ % kCallsInRound == 0) variant.calls += kCallsInRound;
    return entry;
  }

  CQTRAJ_INLINE Mask call(ProgramEntry entry, void* const* slots, Mask active) {
    if (entry == nullptr) return interpret(slots, active);
    const std::uint64_t* const constants = program_.constants.data();
    Mask left = 0;
    for (int first = 0; first < Lanes<P>::kCount; first += lanes_) {
      const Mask own = (active >> first) & (Lanes<P>::kAll >> (Lanes<P>::kCount - lanes_));
      if (own != 0) left |= entry(slots, constants, own, first * std::int64_t{sizeof(double)}) << first;
    }
    return left;
  }

 private:
  [[gnu::noinline]] Mask interpret(void* const* slots, Mask active) {
    if (!interpreter_) interpreter_.emplace(program_);
    return interpreter_->run(slots, active);
  }

  const Program& program_;
  int lanes_;
  SharedCode::Variant& usual_;
  SharedCode::Variant& scalar_;  ///< for a trajectory that runs alone
  std::optional<Interpreter<P>> interpreter_;
  std::uint64_t calls_ = 0;
};

template <Packs P>
class RoutineRunner {
 public:
  using Real = Lanes<P>;

  /// `part` is the object whose code the routine stands for.
  template <class Owner>
  RoutineRunner(const LazyRoutine& source, RoutineWriter write, Owner& part, bool is_single = false)
      : source_(&source), write_(std::move(write)) {
    part.for_each_slot([this](Real& x, Slot /*use*/) { slots_.push_back(&x); });
    if (is_single || source.is_due_after(0)) bind();
  }

  /// `code()` takes the lanes of `exact` in any case. Returns those that the routine has not taken.
  template <class Body>
  CQTRAJ_INLINE Mask run(Mask active, Mask exact, Body code) {
    if (source_ != nullptr && ++calls_ % kCallsInRound == 0 && source_->is_due_after(kCallsInRound)) bind();
    const ProgramEntry entry = main_ ? main_->machine_code(active) : nullptr;
    exact = is_single_ || entry != nullptr ? exact & active : active;
    if (exact == 0 && active != 0) exact = call(entry, active);
    if (exact == 0) return 0;
    const bool is_mixed = is_single_ && exact != active;
    if (is_mixed) exact = put_aside(active, exact);
    code();
    for (std::size_t k = 0; is_mixed && k < saved_.size(); ++k) outputs_[k]->set(~exact, saved_[k]);
    return exact;
  }

 private:
  struct Steady {
    const Real* now;
    Real prepared_for = kNaN;  ///< what it held when the setup last ran
  };

  [[gnu::noinline]] void bind() {
    const Routine& routine = std::exchange(source_, nullptr)->get(write_);
    if (!routine.obstacle.empty()) return;
    is_single_ = routine.is_single;
    own_slots_.resize(routine.parameters.size() + routine.workspace, Real(0));
    for (std::size_t k = 0; k < own_slots_.size(); ++k) {
      const bool is_parameter = k < routine.parameters.size();
      if (is_parameter) own_slots_[k] = routine.parameters[k]();
      slots_.insert(is_parameter ? slots_.begin() + static_cast<std::ptrdiff_t>(k) : slots_.end(), &own_slots_[k]);
    }
    for (const int slot : routine.steady) steady_.push_back({static_cast<Real*>(slots_[slot])});
    for (const int slot : routine.outputs) outputs_.push_back(static_cast<Real*>(slots_[slot]));
    if (is_single_) saved_.resize(outputs_.size(), Real(0));
    if (routine.workspace > 0) setup_.emplace(routine.setup, Real::kCount);
    // One pack at a time keeps more values in registers. But the packs before one that leaves have been written by
    // then, which is harmless only if they are not inputs too. And the rounds of a loop need all packs to hide their
    // latency.
    main_.emplace(routine.main, routine.is_pure && !is_single_ ? kWidth : Real::kCount);
  }

  CQTRAJ_INLINE Mask call(ProgramEntry entry, Mask active) {
    for (Steady& slot : steady_) {
      if (!differs(*slot.now, slot.prepared_for)) continue;
      slot.prepared_for = *slot.now;
      is_prepared_ = false;
    }
    if (!std::exchange(is_prepared_, true) && setup_)
      setup_->call(setup_->machine_code(Real::kAll), slots_.data(), Real::kAll);
    // NOLINTNEXTLINE(bugprone-unchecked-optional-access): there is an entry or single precision only if it is bound
    return main_->call(entry, slots_.data(), active);
  }

  /// Leaves the routine's results in `saved_`, and the slots as they were. Returns the lanes that it has none for.
  [[gnu::noinline]] Mask put_aside(Mask active, Mask exact) {
    for (std::size_t k = 0; k < saved_.size(); ++k) saved_[k] = *outputs_[k];
    // NOLINTNEXTLINE(bugprone-unchecked-optional-access): likewise
    while (const Mask more = call(main_->machine_code(active & ~exact), active & ~exact)) exact |= more;
    for (std::size_t k = 0; k < saved_.size(); ++k) std::swap(saved_[k], *outputs_[k]);
    return exact;
  }

  const LazyRoutine* source_;  ///< until it is bound
  RoutineWriter write_;
  std::uint64_t calls_ = 0;
  bool is_single_ = false;
  bool is_prepared_ = false;
  std::optional<ProgramCaller<P>> setup_;
  std::optional<ProgramCaller<P>> main_;
  std::vector<void*> slots_;
  std::vector<Real> own_slots_;  ///< the parameters and the workspace
  std::vector<Steady> steady_;
  std::vector<Real*> outputs_;
  std::vector<Real> saved_;
};

}  // namespace cqtraj::detail
