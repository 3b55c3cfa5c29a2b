// The trajectories that one thread advances together, and what it shows of them.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <string>
#include <vector>

#include "cqtraj/lanes/random.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// Thrown inside a thread when its block is no longer wanted.
struct Cancelled : std::exception {};

/// Throws the error of one trajectory at one point.
template <int P>
[[noreturn, gnu::cold]] void fail_at(const Model& model, std::uint64_t trajectory, double time, const Lanes<P>* z,
                                     int lane, const std::string& cause) {
  std::string point;
  for (int i = 0; i < model.size(); ++i) point += text(", ", model.variables[i], " = ", z[i][lane]);
  throw SimulationError(text("trajectory ", trajectory, " failed at t = ", time, point, ": ", cause));
}

/// One trajectory in each lane. Every lane has its own time.
template <int P>
struct Batch {
  using Real = Lanes<P>;

  const Plan& plan;
  const std::atomic<bool>& cancelled;
  Generator<P> random;
  Mask active = 0;
  Mask has_choice = 0;  ///< the lanes whose next jump has its random numbers ready
  Real time = 0;
  Real events = 0;          ///< jumps so far
  Real noise_events = 0;    ///< times that the monitors have drawn random numbers
  Real threshold = 0.5;     ///< uniform; the next jump comes when the chance of having had none falls to it
  Real top_population = 0;  ///< the most that the top levels have held
  /// The classical variables, the integrals over a step (zero between steps), and the normalised ket.
  std::vector<Real> y;
  std::vector<IndexLanes<P>> level;  ///< of each slot of the ket; empty if the slots are the levels

  Batch(const Plan& shared, std::uint64_t seed, const std::atomic<bool>& flag)
      : plan(shared),
        cancelled(flag),
        random(seed),
        time(plan.times.front()),
        y(plan.field.variables + plan.field.integrals + (2 * plan.slots), Real(0)),
        level(plan.few_levels ? plan.slots : 0) {}

  Real* z() { return y.data(); }
  ComplexLanes<P>* ket() {
    return reinterpret_cast<ComplexLanes<P>*>(y.data() + plan.field.variables + plan.field.integrals);
  }

  /// Every loop without a small bound calls this.
  void poll() const {
    if (cancelled.load(std::memory_order_relaxed)) throw Cancelled();
  }

  [[noreturn, gnu::noinline]] void fail(int lane, const std::string& cause) {
    fail_at(plan.model, random.trajectory(lane), time[lane], z(), lane, cause);
  }

  [[nodiscard]] std::vector<double> point(int lane) const {
    std::vector<double> out(plan.model.size());
    for (std::size_t i = 0; i < out.size(); ++i) out[i] = y[i][lane];
    return out;
  }

  void note_top_population() {
    if (plan.is_top_level.empty()) return;
    Real population = 0;
    if (level.empty()) {
      for (const int top : plan.model.top_levels) population += norm(ket()[top]);
    } else {
      for (int slot = 0; slot < plan.slots; ++slot) {
        population += gather(plan.is_top_level, level[slot]) * norm(ket()[slot]);
      }
    }
    top_population = max(population, top_population);
  }
};

/// How much of the ket the outputs need.
enum class Detail : std::uint8_t { kNothing, kPopulations, kAmplitudes };

/// Which outputs the lanes of a sample hold.
enum class Layout : std::uint8_t {
  kAny,
  kRuns,    ///< each pack has those of one trajectory, from a multiple of kWidth on
  kOneTime  ///< all have the same
};

/// States at output times. A lane here holds any trajectory of the batch, at any of those times.
template <int P>
struct Sample {
  Detail detail;
  Layout layout = Layout::kAny;
  Mask valid = 0;
  Lanes<P> time = 0;
  const std::uint32_t* output = nullptr;  ///< the index of that time
  const std::uint32_t* source = nullptr;  ///< the lane of the batch
  std::vector<Lanes<P>> z;
  std::vector<Lanes<P>> population;        ///< of each slot
  std::vector<ComplexLanes<P>> amplitude;  ///< normalised; meaningful only with kAmplitudes
  std::vector<IndexLanes<P>> level;

  Sample(const Plan& plan, Detail wanted)
      : detail(wanted),
        z(plan.model.size(), Lanes<P>(0)),
        population(plan.slots, Lanes<P>(0)),
        amplitude(plan.slots, {0, 0}),
        level(plan.few_levels ? plan.slots : 0) {}

  /// Fills in the populations and amplitudes. `ket(take)` calls `take(slot, value)` with each, normalised or not.
  template <class Ket>
  void set_ket(Ket ket) {
    if (detail == Detail::kNothing) return;
    Lanes<P> total = 0;
    ket([&](int slot, const ComplexLanes<P>& value) {
      if (detail == Detail::kAmplitudes) amplitude[slot] = value;
      population[slot] = norm(value);
      total += population[slot];
    });
    const Lanes<P> inverse = reciprocal(total);
    for (Lanes<P>& share : population) share *= inverse;
    if (detail != Detail::kAmplitudes) return;
    const Lanes<P> scale = inverse_sqrt(total);
    for (ComplexLanes<P>& value : amplitude) value = scale * value;
  }
};

/// The jumps of one moment.
template <int P>
struct Jumps {
  Mask lanes = 0;
  Lanes<P> source = 0;           ///< the channel of each
  std::vector<Lanes<P>> before;  ///< z before them
};

/// Is told what the trajectories do.
template <int P>
class Listener {
 public:
  Listener() = default;
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  virtual ~Listener() = default;

  [[nodiscard]] virtual Detail detail() const = 0;
  /// Steps are about to pass outputs, from the index `first` on. Returns whether those are wanted as samples.
  virtual bool on_steps(Batch<P>& batch, Mask lanes, const IndexLanes<P>& first) = 0;
  virtual void on_output(Batch<P>& batch, const Sample<P>& sample) = 0;
  virtual void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) = 0;
  virtual void on_finish(Batch<P>& batch, Mask lanes) = 0;
};

/// Runs whole trajectories.
template <int P>
class Stepper {
 public:
  Stepper() = default;
  Stepper(const Stepper&) = delete;
  Stepper& operator=(const Stepper&) = delete;
  virtual ~Stepper() = default;

  virtual void run(std::uint64_t first, std::uint64_t count) = 0;
};

}  // namespace cqtraj::detail
