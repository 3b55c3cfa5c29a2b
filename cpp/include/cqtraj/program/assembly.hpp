// Turns a builder's nodes into the two programs of a routine, and leaves out what no output needs.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/program/builder.hpp"
#include "cqtraj/program/machine_code.hpp"

namespace cqtraj::detail {

class RoutineAssembler {
 public:
  /// `results` are the slots that the code has changed, with their values.
  static Routine assemble(ProgramBuilder& builder, std::vector<std::pair<int, Symbol>> results) {
    const Symbol exits = builder.exits();
    Operands needed = {exits};
    for (auto& [slot, value] : results) needed.push_back(value = builder.in_precision(value, false));
    RoutineAssembler own(builder);
    own.routine_.parameters = builder.parameters();
    own.write_needed(needed);
    own.write(own.main_, {Code::kLeave, builder.is_single(exits), {own.operand(own.main_, exits, false), -1, -1}});
    for (const auto& [slot, value] : results) {
      own.write(own.main_, {Code::kStore, false, {own.operand(own.main_, value, false), -1, -1}, slot});
      own.routine_.outputs.push_back(slot);
    }
    for (const Instruction& one : own.main_.code) {
      const bool reads_output = one.code == Code::kLoad && std::ranges::binary_search(own.routine_.outputs, one.number);
      own.routine_.is_pure &= !reads_output && one.code != Code::kLoop;
    }
    own.routine_.setup = finished(own.setup_);
    own.routine_.main = finished(own.main_);
    return std::move(own.routine_);
  }

 private:
  struct Draft {
    std::vector<int> places;  ///< of each node among the instructions, or -1
    std::vector<Instruction> code = {};
    std::vector<std::uint64_t> constants = {};
  };

  explicit RoutineAssembler(const ProgramBuilder& builder)
      : builder_(builder),
        nodes_(builder.nodes()),
        setup_{std::vector(nodes_.size(), -1)},
        main_(setup_),
        workspace_(setup_.places) {}

  static Program finished(Draft& draft) {
    return {CodeCache::instance().share(std::move(draft.code)), std::move(draft.constants)};
  }

  int write(Draft& draft, const Instruction& instruction) {
    routine_.is_single |= instruction.is_single;
    draft.code.push_back(instruction);
    return static_cast<int>(draft.code.size()) - 1;
  }

  /// Constants and free nodes are written where they are first read, which spares registers.
  int operand(Draft& draft, const Symbol& x, bool is_single) {
    if (x.is_constant()) {
      const bool is_rounded = is_single && x.kind == Symbol::kNumber;
      const std::uint64_t bits = is_rounded ? kSingleFormat.bits_of(std::bit_cast<double>(x.bits)) : x.bits;
      draft.constants.push_back(is_single ? static_cast<std::uint32_t>(bits) : bits);
      return write(draft, {Code::kConstant, is_single, {-1, -1, -1}, static_cast<int>(draft.constants.size()) - 1});
    }
    if (draft.places[x.node] >= 0) return draft.places[x.node];
    const ProgramNode& node = nodes_[x.node];
    if (&draft == &setup_ || !node.is_steady || node.code == Code::kLoad) return write_node(draft, x.node);
    int& slot = workspace_[x.node];
    if (slot < 0) {
      slot = builder_.slots() + routine_.workspace++;
      write(setup_, {Code::kStore, node.is_single, {operand(setup_, x, node.is_single), -1, -1}, slot});
    }
    return draft.places[x.node] = write(draft, {Code::kLoad, node.is_single, {-1, -1, -1}, slot});
  }

  int write_node(Draft& draft, int index) {
    const ProgramNode& node = nodes_[index];
    Instruction instruction{node.code, node.is_single, {-1, -1, -1}, node.number};
    if (node.code == Code::kLoad && &draft == &setup_ && node.number >= std::ssize(routine_.parameters))
      routine_.steady.push_back(node.number);
    for (std::size_t k = 0; k < (node.code == Code::kCall ? 1 : node.in.size()); ++k)
      instruction.in.at(k) = operand(draft, node.in[k], node.is_single);
    if (node.code == Code::kCall) {
      instruction.number = static_cast<int>(draft.constants.size());
      const auto caller = std::bit_cast<std::uintptr_t>(&call_in_each_lane);
      draft.constants.insert(draft.constants.end(), {caller, node.in[1].bits, node.in[2].bits});
    }
    return draft.places[index] = write(draft, instruction);
  }

  /// A loop is needed whole, or not at all.
  [[nodiscard]] std::vector<bool> find_needed(Operands open) const {
    std::vector<bool> is_needed(nodes_.size());
    while (!open.empty()) {
      const int index = open.back().node;
      open.pop_back();
      if (index < 0 || is_needed[index]) continue;
      is_needed[index] = true;
      const ProgramNode& node = nodes_[index];
      open.insert(open.end(), node.in.begin(), node.in.end());
      if (node.code == Code::kCarry) open.push_back({index - 1});
      for (int k = 1; node.code == Code::kLoop && k <= node.number; ++k) open.push_back({index + k});
    }
    return is_needed;
  }

  void write_needed(const Operands& results) {
    const std::vector<bool> is_needed = find_needed(results);
    for (int index = 0; index < std::ssize(nodes_); ++index) {
      const ProgramNode& node = nodes_[index];
      if (!is_needed[node.code == Code::kRepeat ? node.number : index]) continue;
      if (node.code == Code::kLoop) {
        begin_loop(index);
      } else if (node.code == Code::kRepeat) {
        end_loop(node.number);
      } else if (node.code != Code::kCarry && !builder_.is_free(index)) {
        write_node(main_, index);
      }
    }
  }

  void begin_loop(int loop) {
    std::vector<int> starts;
    for (int k = loop + 1; k <= loop + nodes_[loop].number; ++k)
      starts.push_back(operand(main_, nodes_[k].in[0], nodes_[k].is_single));
    write_node(main_, loop);
    for (const int start : starts) {
      ++loop;
      main_.places[loop] = write(main_, {Code::kCarry, nodes_[loop].is_single, {start, -1, -1}});
    }
  }

  void end_loop(int loop) {
    const int last_carry = loop + nodes_[loop].number;
    for (int k = loop + 1; k <= last_carry; ++k) {
      const int next = operand(main_, nodes_[k].in[1], nodes_[k].is_single);
      main_.code[main_.places[k]].in[1] = next;
    }
    write(main_, {Code::kRepeat, false, {-1, -1, -1}, main_.places[loop]});
    // The body may never run, so a free node that it wrote is written again.
    const int last_place = main_.places[last_carry];
    for (int& place : main_.places) place = place > last_place ? -1 : place;
  }

  const ProgramBuilder& builder_;
  const std::vector<ProgramNode>& nodes_;
  Draft setup_;
  Draft main_;
  std::vector<int> workspace_;  ///< the slot of each steady node that the main program reads, or -1
  Routine routine_;
};

}  // namespace cqtraj::detail
