// Runs a program without a compiler, one instruction at a time on all lanes.
#pragma once

#include <algorithm>
#include <cstring>
#include <utility>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/program/program.hpp"

namespace cqtraj::detail {

template <Packs P>
class Interpreter {
 public:
  explicit Interpreter(const Program& program) : constants_(program.constants.data()) {
    const std::vector<Instruction>& code = program.code->instructions;
    const std::vector<int> place = assign_registers(code);
    registers_.resize(*std::ranges::max_element(place) + 1, Lanes<P>(0));
    const auto at = [&](int index) { return &registers_[index < 0 ? 0 : place[index]]; };
    std::vector<int> tests;  // of the loops that are open
    for (int i = 0; i < std::ssize(code); ++i) {
      const auto& [which, is_single, in, number] = code[i];
      const auto carry_over = [&](int loop, int operand) {
        for (int k = loop + 1; k <= loop + code[loop].number; ++k) {
          steps_.push_back(
              {handler(Code::kCopy, code[k].is_single), at(k), {at(code[k].in.at(operand)), at(k), at(k)}, 0});
        }
      };
      if (which == Code::kConstant) {
        const std::uint64_t bits = constants_[number];
        std::fill_n(reinterpret_cast<Word<double>*>(at(i)), kCount, is_single ? bits | (bits << 32) : bits);
      } else if (which == Code::kLoop) {
        carry_over(i, 0);
        tests.push_back(static_cast<int>(steps_.size()));
        steps_.push_back({handler(which, code[i + 1].is_single), nullptr, {at(i + 1)}, 0});
      } else if (which == Code::kRepeat) {
        carry_over(number, 1);
        const int distance = static_cast<int>(steps_.size()) - tests.back();
        steps_[tests.back()].number = distance + 1;
        steps_.push_back({handler(which, false), nullptr, {}, -distance});
        tests.pop_back();
      } else if (which != Code::kCarry) {
        steps_.push_back({handler(which, is_single), at(i), {at(in[0]), at(in[1]), at(in[2])}, number});
      }
    }
  }

  /// As a ProgramEntry.
  Mask run(void* const* slots, Mask active) {
    Call call{slots, constants_, active, 0, steps_.data() + steps_.size()};
    for (const Step* step = steps_.data(); step != call.end;) step = step->handler(*step, call);
    return call.left;
  }

 private:
  static constexpr int kCount = Lanes<P>::kCount;
  /// A register is read in either precision.
  template <class T>
  using Word __attribute__((may_alias)) = BitsOf<T>;

  struct Step;
  struct Call {
    void* const* slots;
    const std::uint64_t* constants;
    Mask active;
    Mask left;
    const Step* end;
  };

  /// Returns the step that comes next.
  using Handler = const Step* (*)(const Step&, Call&);

  struct Step {
    Handler handler;
    Lanes<P>* out;
    std::array<const Lanes<P>*, 3> in;
    int number;
  };

  /// A value gives up its register when it has been read for the last time, which keeps the registers in the cache.
  static std::vector<int> assign_registers(const std::vector<Instruction>& code) {
    const int size = static_cast<int>(code.size());
    std::vector<int> last(size, -1);
    for (int i = 0; i < size; ++i) {
      for (const int operand : code[i].in) {
        if (operand >= 0) last[operand] = std::max(last[operand], i);
      }
      if (code[i].code != Code::kRepeat) continue;
      // The next round reads what came from before the loop, and what is carried.
      const int loop = code[i].number;
      for (int k = 0; k < loop; ++k) last[k] = last[k] > loop ? i : last[k];
      for (int k = loop + 1; k <= loop + code[loop].number; ++k) last[k] = last[code[k].in[1]] = i;
    }
    std::vector<std::vector<int>> freed(size);
    std::vector<int> place(size);
    std::vector<int> unused;
    int count = 0;
    for (int i = 0; i < size; ++i) {
      const bool is_constant = code[i].code == Code::kConstant;
      if (is_constant || unused.empty()) unused.push_back(count++);
      place[i] = unused.back();
      unused.pop_back();
      if (!is_constant) freed[std::max(last[i], i)].push_back(place[i]);
      unused.insert(unused.end(), freed[i].begin(), freed[i].end());
    }
    return place;
  }

  template <class T>
  CQTRAJ_INLINE static Mask lanes_in(const Word<T>* condition) {
    Mask lanes = 0;
    for (int lane = 0; lane < kCount; ++lane) lanes |= static_cast<Mask>(condition[lane]) & only(lane);
    return lanes;
  }

  template <Code Which, class T>
  CQTRAJ_IN_HALVES static const Step* execute(const Step& step, Call& call) {
    using Other = std::conditional_t<std::is_same_v<T, float>, double, float>;
    const auto* const a = reinterpret_cast<const Word<T>*>(step.in[0]);
    const auto* const b = reinterpret_cast<const Word<T>*>(step.in[1]);
    const auto* const c = reinterpret_cast<const Word<T>*>(step.in[2]);
    const auto* const other = reinterpret_cast<const Word<Other>*>(step.in[0]);
    auto* const out = reinterpret_cast<Word<T>*>(step.out);
    const int number = step.number;
    const auto fill = [out](auto value) __attribute__((always_inline)) {
    // No instruction writes a register that it reads.
#ifndef __clang__
#pragma GCC ivdep
#endif
#pragma GCC unroll 4
      for (int lane = 0; lane < kCount; ++lane) out[lane] = value(lane);
    };
    if constexpr (static_cast<int>(Which) < kLanewiseCodes) {
      fill([=](int lane) { return evaluate<Which, T>(a[lane], b[lane], c[lane], number); });
    } else if constexpr (Which == Code::kGuessReciprocal || Which == Code::kGuessInverseSqrt) {
      const auto guess = Which == Code::kGuessReciprocal ? pack::guess_reciprocal : pack::guess_inverse_sqrt;
      CQTRAJ_EACH_PACK(i) step.out->packs[i] = guess(step.in[0]->packs[i]);
    } else if constexpr (Which == Code::kConvert) {
      fill([=](int lane) { return std::bit_cast<BitsOf<T>>(static_cast<T>(std::bit_cast<Other>(+other[lane]))); });
    } else if constexpr (Which == Code::kConvertCondition) {
      fill([=](int lane) { return BitsOf<T>{0} - static_cast<BitsOf<T>>(other[lane] & 1); });
    } else if constexpr (Which == Code::kLoad) {
      fill([from = static_cast<const Word<T>*>(call.slots[number])](int lane) { return from[lane]; });
    } else if constexpr (Which == Code::kStore) {
      std::memcpy(call.slots[number], a, kCount * sizeof(T));
    } else if constexpr (Which == Code::kCall) {
      *step.out = *step.in[0];
      call_in_each_lane(std::bit_cast<ScalarFunction>(call.constants[number + 1]),
                        std::bit_cast<const void*>(call.constants[number + 2]), &(*step.out)[0], kCount);
    } else if constexpr (Which == Code::kLoop) {
      if ((call.active & lanes_in<T>(a)) == 0) return &step + number;
    } else if constexpr (Which == Code::kRepeat) {
      return &step + number;
    } else if constexpr (Which == Code::kLeave) {
      call.left = call.active & lanes_in<T>(a);
      if (call.left != 0) return call.end;
    }
    return &step + 1;
  }

  static Handler handler(Code which, bool is_single) {
    static constexpr auto kTable = []<int... Index>(std::integer_sequence<int, Index...>) {
      return std::array{std::array<Handler, 2>{execute<static_cast<Code>(Index), double>,
                                               execute<static_cast<Code>(Index), float>}...};
    }(std::make_integer_sequence<int, static_cast<int>(Code::kLeave) + 1>());
    return kTable.at(static_cast<std::size_t>(which)).at(is_single ? 1 : 0);
  }

  const std::uint64_t* constants_;
  std::vector<Lanes<P>> registers_;
  std::vector<Step> steps_;
};

}  // namespace cqtraj::detail
