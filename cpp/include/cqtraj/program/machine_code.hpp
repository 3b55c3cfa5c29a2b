// Keeps the machine code of each sequence of instructions, and decides when compiling one is worth its time.
//
// The numbers of a model are not among the instructions, so other parameters and starts find the code that is there.
// Nothing is kept on disk, where the processes of a cluster would race for it.
#pragma once

#include <pthread.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/program/llvm_ir.hpp"

namespace cqtraj {

/// Takes a module of LLVM IR and the name of a function in it. Returns the address of that function's machine code,
/// which has to stay there, or 0 if it cannot compile. It is called by a thread that waits for a run.
using Compiler = std::function<std::uintptr_t(const std::string& module, const std::string& function)>;

namespace detail {

class CodeCache {
 public:
  static CodeCache& instance() {
    // Never destroyed, since threads may still run at exit. A forked child must not inherit a lock that is held.
    static CodeCache* const kCache = [] {
      pthread_atfork([] { instance().mutex_.lock(); }, [] { instance().mutex_.unlock(); },
                     [] { instance().mutex_.unlock(); });
      return new CodeCache;  // NOLINT(cppcoreguidelines-owning-memory)
    }();
    return *kCache;
  }

  void set_compiler(Compiler compiler) {
    const std::scoped_lock lock(mutex_);
    compiler_ = compiler ? std::make_shared<const Compiler>(std::move(compiler)) : nullptr;
    if (compiler_) return;
    for (const auto& [instructions, code] : known_) {
      for (SharedCode::Variant& variant : code->variants) {
        variant.entry = nullptr;
        variant.calls = variant.seen = 0;
        variant.is_tried = false;
      }
    }
  }

  std::shared_ptr<SharedCode> share(std::vector<Instruction> instructions) {
    const std::scoped_lock lock(mutex_);
    if (known_.size() >= kMostKnown) std::erase_if(known_, [](const auto& one) { return one.second.use_count() == 1; });
    std::shared_ptr<SharedCode>& shared = known_[instructions];
    if (shared) return shared;
    shared = std::make_shared<SharedCode>();
    shared->has_singles = std::ranges::any_of(instructions, &Instruction::is_single);
    shared->instructions = std::move(instructions);
    return shared;
  }

  /// Compiles what has lost, or is about to lose, more time than compiling takes. `ahead` is the work that is still to
  /// come, over that since the last call. If it is infinite, all that has run is compiled. Returns how many functions
  /// it compiled.
  int compile_what_pays(double ahead) {
    int compiled = 0;
    while (const std::optional<Task> task = next_task(ahead)) {
      const std::string name = "program" + std::to_string(task->number);
      const std::string module = llvm_ir(task->code->instructions, 1 << task->variant, name);
      SharedCode::Variant& variant = task->code->variants.at(task->variant);
      try {
        variant.entry = std::bit_cast<ProgramEntry>((*task->compiler)(module, name));
      } catch (...) {
        // Such as an interrupt, which is no reason not to try again.
        variant.is_tried = false;
        throw;
      }
      compiled += variant.entry != nullptr ? 1 : 0;
    }
    return compiled;
  }

 private:
  /// Beyond so many, the programs that no simulation uses are forgotten.
  static constexpr std::size_t kMostKnown = 1024;
  // Measured seconds: that machine code saves for each instruction and call, beside the templates and beside the
  // interpreter; that LLVM takes for each instruction and for each module; and that loading LLVM takes.
  static constexpr double kSaving = 1e-9;
  static constexpr double kSavingInterpreted = 2.5e-9;
  static constexpr double kPerInstruction = 120e-6;
  static constexpr double kPerModule = 5e-3;
  static constexpr double kLoading = 0.1;

  struct Task {
    std::shared_ptr<const Compiler> compiler;
    std::shared_ptr<SharedCode> code;
    std::size_t variant;
    int number;
  };

  std::optional<Task> next_task(double ahead) {
    const std::scoped_lock lock(mutex_);
    if (!compiler_) return std::nullopt;
    for (const auto& [instructions, code] : known_) {
      const auto size = static_cast<double>(instructions.size());
      for (std::size_t k = 0; k < code->variants.size(); ++k) {
        SharedCode::Variant& variant = code->variants.at(k);
        const std::uint64_t calls = variant.calls;
        if (variant.is_tried || calls == 0) continue;
        const double expected = static_cast<double>(calls) + (ahead * static_cast<double>(calls - variant.seen));
        const double cost = (kPerInstruction * size) + kPerModule + (tasks_ == 0 ? kLoading : 0);
        if (std::isfinite(ahead) && (code->has_singles ? kSavingInterpreted : kSaving) * size * expected <= cost)
          continue;
        variant.is_tried = true;
        return Task{compiler_, code, k, tasks_++};
      }
    }
    for (const auto& [instructions, code] : known_) {
      for (SharedCode::Variant& variant : code->variants) variant.seen = variant.calls;
    }
    return std::nullopt;
  }

  std::mutex mutex_;
  std::shared_ptr<const Compiler> compiler_;
  std::map<std::vector<Instruction>, std::shared_ptr<SharedCode>> known_;
  int tasks_ = 0;
};

}  // namespace detail

/// Gives all runs of this process a compiler, or takes it away with all that it has compiled. No result depends on
/// either.
inline void set_compiler(Compiler compiler) { detail::CodeCache::instance().set_compiler(std::move(compiler)); }

}  // namespace cqtraj
