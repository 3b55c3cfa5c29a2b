// A program: the operations that some lane code does, written down once by running that code on symbolic lanes.
// It is plain data. LLVM compiles it, or interpreter.hpp runs it, and both give the same bits.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cmath>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <tuple>
#include <type_traits>
#include <utility>
#include <vector>

#include "cqtraj/lanes/pack.hpp"

namespace cqtraj::detail {

/// Every value has 32 or 64 bits in each lane. A condition has them all set where it holds, and none elsewhere.
enum class Code : std::uint8_t {
  // The value in a lane follows from the operands in that lane, by `evaluate` below.
  kAdd,
  kSub,
  kMul,
  kDiv,
  kFma,
  kFnma,
  kNegate,
  kAbs,
  kSqrt,
  kMin,
  kMax,
  kLess,
  kLessEqual,
  kEqual,
  kSelect,
  kAnd,
  kOr,
  kXor,
  kAddBits,
  kSubBits,
  kShiftLeft,   ///< by `number`
  kShiftRight,  ///< likewise, with zeros
  kCopy,

  kGuessReciprocal,
  kGuessInverseSqrt,
  kConvert,           ///< a number, from the other precision
  kConvertCondition,  ///< likewise
  kConstant,          ///< the constant with this `number`
  kLoad,              ///< from the slot with this `number`
  kStore,             ///< to that
  kCall,              ///< `call_in_each_lane`, whose address and first two arguments are the constants from `number` on
  /// The next `number` instructions are kCarry. The loop runs while the first of those holds in any active lane.
  kLoop,
  kCarry,   ///< its first operand in the first round, and then what its second was in the round before
  kRepeat,  ///< the end of the loop whose kLoop has the index `number`
  kLeave    ///< returns the active lanes in which the operand holds, if there are any. All stores come after it
};

inline constexpr int kLanewiseCodes = static_cast<int>(Code::kCopy) + 1;

struct Instruction {
  Code code;
  bool is_single = false;
  std::array<int, 3> in = {-1, -1, -1};  ///< the indices of the instructions that give its operands
  int number = 0;

  // Written out, since libc++ before version 17 has no <=> for arrays.
  bool operator<(const Instruction& other) const {
    return std::tie(code, is_single, in, number) < std::tie(other.code, other.is_single, other.in, other.number);
  }
};

/// Each slot is the address of one number for each lane, and the first lane is `offset` bytes after it. The return
/// value is that of kLeave, or 0.
using ProgramEntry = Mask (*)(void* const* slots, const std::uint64_t* constants, Mask active, std::int64_t offset);

/// The instructions of a program, shared by all programs that have the same.
struct SharedCode {
  /// The code for one number of lanes.
  struct Variant {
    std::atomic<ProgramEntry> entry = nullptr;
    std::atomic<std::uint64_t> calls = 0;  ///< that had to do without it
    std::uint64_t seen = 0;                ///< of those, by the last decision
    std::atomic<bool> is_tried = false;
  };

  std::vector<Instruction> instructions;
  bool has_singles = false;  ///< if so, the interpreter runs it until there is machine code, and not the templates
  std::array<Variant, 6> variants;  ///< for 1, 2, 4, ... 32 lanes
};

struct Program {
  std::shared_ptr<SharedCode> code;
  std::vector<std::uint64_t> constants;  ///< one in single precision has the low half
};

/// What some lane code does, in two programs. They have the same slots: the parameters, the code's own, and a
/// workspace.
struct Routine {
  std::string obstacle;  ///< if it is not empty, the code cannot be compiled, and there is nothing else here
  std::vector<std::function<double()>> parameters;
  Program setup;  ///< all that follows from the steady slots alone, which it leaves in the workspace
  Program main;
  int workspace = 0;
  std::vector<int> steady;   ///< the slots that seldom change
  std::vector<int> outputs;  ///< those that `main` writes
  bool is_pure = true;       ///< whether `main` reads none of those, and has no loop
  bool is_single = false;    ///< whether any part is in single precision. If none is, it gives the real code's bits
};

using RoutineWriter = std::function<Routine()>;

/// Holds a routine once it has been wanted. Most runs are too short to want one.
/// A copy starts empty, so a copy of a plan can be changed, and never runs the routines of the original.
class LazyRoutine {
 public:
  LazyRoutine() = default;
  LazyRoutine(const LazyRoutine& /*other*/) {}
  LazyRoutine& operator=(const LazyRoutine& /*other*/) {  // NOLINT(bugprone-unhandled-self-assignment)
    const std::unique_ptr<const Routine> owned(written_.exchange(nullptr));
    calls_ = 0;
    return *this;
  }
  ~LazyRoutine() { const std::unique_ptr<const Routine> owned(written_); }

  /// Threads that come at once each write it. A lock could be inherited by a forked process, and never be released.
  [[nodiscard]] const Routine& get(const RoutineWriter& write) const {
    if (const Routine* const known = written_) return *known;
    auto own = std::make_unique<const Routine>(write());
    const Routine* other = nullptr;
    return written_.compare_exchange_strong(other, own.get()) ? *own.release() : *other;
  }

  /// Counts calls of the real code. Returns whether it has by now run for as long as writing the routine takes.
  [[nodiscard]] bool is_due_after(std::uint64_t calls) const {
    constexpr std::uint64_t kCallsThatPay = 2048;
    return written_ != nullptr || (calls_ += calls) >= kCallsThatPay;
  }

 private:
  mutable std::atomic<const Routine*> written_ = nullptr;
  mutable std::atomic<std::uint64_t> calls_ = 0;
};

/// How a program reads one of the code's own slots, which all hold doubles.
enum class Slot : std::uint8_t {
  kExact,
  kRounded,  ///< to the working precision
  kSteady
};

using ScalarFunction = double (*)(const void* context, double x);

/// Neighbours that are equal, as in a function of time, are done once.
inline void call_in_each_lane(ScalarFunction function, const void* context, double* values, int count) {
  double last = 0;
  for (int lane = 0; lane < count; ++lane) {
    const bool is_repeated = lane > 0 && values[lane] == last;
    last = values[lane];
    values[lane] = is_repeated ? values[lane - 1] : function(context, last);
  }
}

template <class T>
using BitsOf = std::conditional_t<std::is_same_v<T, float>, std::uint32_t, std::uint64_t>;

inline namespace CQTRAJ_ISA {

/// One lane of an operation, in the precision T.
template <Code Which, class T>
CQTRAJ_INLINE BitsOf<T> evaluate(BitsOf<T> a, BitsOf<T> b, BitsOf<T> c, int number) {
  using Word = BitsOf<T>;
  const auto x = std::bit_cast<T>(a);
  const auto y = std::bit_cast<T>(b);
  const auto z = std::bit_cast<T>(c);
  constexpr Word kSign = Word{1} << ((8 * sizeof(T)) - 1);
  switch (Which) {
    case Code::kAdd: return std::bit_cast<Word>(x + y);
    case Code::kSub: return std::bit_cast<Word>(x - y);
    case Code::kMul: return std::bit_cast<Word>(x * y);
    case Code::kDiv: return std::bit_cast<Word>(x / y);
    case Code::kFma: return std::bit_cast<Word>(std::fma(x, y, z));
    case Code::kFnma: return std::bit_cast<Word>(std::fma(-x, y, z));
    case Code::kNegate: return a ^ kSign;
    case Code::kAbs: return a & ~kSign;
    case Code::kSqrt: return std::bit_cast<Word>(std::sqrt(x));
    case Code::kMin: return std::bit_cast<Word>(x < y ? x : y);
    case Code::kMax: return std::bit_cast<Word>(x > y ? x : y);
    case Code::kLess: return x < y ? ~Word{0} : 0;
    case Code::kLessEqual: return x <= y ? ~Word{0} : 0;
    case Code::kEqual: return x == y ? ~Word{0} : 0;
    case Code::kSelect: return (a & b) | (~a & c);
    case Code::kAnd: return a & b;
    case Code::kOr: return a | b;
    case Code::kXor: return a ^ b;
    case Code::kAddBits: return a + b;
    case Code::kSubBits: return a - b;
    case Code::kShiftLeft: return a << number;
    case Code::kShiftRight: return a >> number;
    default: return a;
  }
}

}  // namespace CQTRAJ_ISA
}  // namespace cqtraj::detail
