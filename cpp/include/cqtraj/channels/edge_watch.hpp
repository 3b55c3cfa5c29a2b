// The edges, within a step under noise. None shortens a step that only may touch it.
//
// Between the distances a and b from an edge, a Brownian path of the variance s has its least distance at
// (a + b - √((a - b)² - 2s ln u)) / 2, for a uniform u. A wall pushes z back by as much as that lies beyond it, which
// is Skorokhod's map. At any other edge that it touched, the step is taken again, up to the time of the touch and with
// the noise that gets there.
#pragma once

#include <vector>

#include "cqtraj/channels/edge.hpp"
#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/noise/brownian_path.hpp"

namespace cqtraj::detail {

template <Packs P>
class EdgeWatch {
 public:
  using Real = Lanes<P>;

  /// Of a step, by which it may pass a smooth edge. A switch is continuous in that, and a trigger's error adds up.
  static constexpr double kTriggerSlack = 1e-7;
  static constexpr double kSwitchSlack = 1e-4;

  /// What the last step came to.
  struct Outcome {
    Mask again = 0;  ///< it is to be taken again, and may have been shortened or steered
    Mask shortened = 0;
    Mask crossed = 0;   ///< it ended beyond an edge
    Mask located = 0;   ///< and just beyond a smooth one
    Mask overshot = 0;  ///< or beyond a rough one that it was exempt from
  };

  EdgeWatch(Batch<P>& batch, BrownianPath<P>& path)
      : batch_(batch), plan_(batch.plan.triggers), path_(path), now_(plan_.distances, batch.z()) {
    for (const EdgePlan& edge : plan_.edges) {
      watched_.push_back({edge, Edge<P>(batch, edge), Evaluator<Real>(edge.push, batch.z())});
      has_walls_ |= edge.is_wall();
      repeats_steps_ |= edge.is_located;
      has_smooth_edges_ |= edge.is_located && !edge.is_rough();
    }
  }

  [[nodiscard]] bool repeats_steps() const { return repeats_steps_; }

  [[nodiscard]] bool has_smooth_edges() const { return has_smooth_edges_; }

  [[nodiscard]] bool is_landing() const { return landing_ != 0; }

  /// The share of each lane's step that comes before the monitors.
  [[nodiscard]] Real lead() const { return select(landing_, lead_, 0.5); }

  void restart(Mask lanes) {
    landed_ &= ~lanes;
    landing_ &= ~lanes;
    for (Watched& edge : watched_) edge.exempt &= ~lanes, edge.landing &= ~lanes;
  }

  /// After anything but a step has changed the state.
  [[gnu::noinline]] void disturb(Mask lanes) {
    now_.run(inside_step(1));
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      note_start(k, lanes);
      // A path that has just arrived on an edge would touch it again at once, so only its end counts. That is what
      // lets two triggers wrap a variable around.
      const Real reach = 1e-8 * edge.variance * path_.planned_length();
      if (edge.plan.is_rough()) edge.exempt |= lanes & landed_ & (edge.distance * edge.distance <= reach);
    }
  }

  /// The time that takes each lane just beyond the smooth edge that it is heading for.
  [[nodiscard]] Real time_to_edge() const {
    Real soonest = kInfinity;
    for (const Watched& edge : watched_) {
      if (!edge.plan.is_located || edge.plan.is_rough()) continue;
      const Mask is_near = abs(edge.distance) < abs(edge.slope) * path_.length();
      const Mask heading = is_near & (edge.distance * edge.slope < 0) & candidates(edge);
      if (heading != 0) soonest.set(heading, min(beyond(edge, -edge.distance / edge.slope), soonest));
    }
    return soonest;
  }

  /// After the monitors, so that the second half of the step sees the pushed z.
  void reflect() {
    if (!has_walls_) return;
    now_.run(batch_.time);
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (!edge.plan.is_wall()) continue;
      const Real& a = edge.distance;
      const Real b = fma(0.5 * path_.length(), edge.slope, at(k, TriggersPlan::kDistance));
      const Real square = fma(a - b, a - b, edge.plan.is_rough() ? 2 * variance(k) * exponential(edge) : Real(0));
      edge.depth = max(0.5 * (sqrt(square) - (a + b)), 0);
      if (!edge.plan.shelters.empty()) edge.depth.set(sheltered(edge), 0);
      push(edge, edge.depth);
    }
  }

  /// At the end of the step. `start` is the time of its beginning.
  Outcome judge(const Real& start) {
    now_.run(inside_step(-1));
    if (has_walls_) clamp();
    Outcome out;
    if (repeats_steps_) out = locate(start);
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (edge.plan.is_located) {
        const Real& distance = at(k, TriggersPlan::kDistance);
        const Mask crossed = batch_.active & ~out.again & ((edge.distance < 0) ^ (distance < 0));
        out.crossed |= crossed;
        if (edge.plan.is_rough()) out.overshot |= crossed & edge.exempt;
        edge.exempt &= out.again;
        // A motion that slides along a switch crosses it in every step.
        if (!edge.plan.has_trigger) edge.exempt |= crossed & (distance * at(k, TriggersPlan::kSlope) <= 0);
      }
      note_start(k, ~out.again);
    }
    return out;
  }

 private:
  struct Watched {
    const EdgePlan& plan;
    Edge<P> geometry;
    Evaluator<Real> push;
    // At the start of the step.
    Real distance = 0;
    Real slope = 0;
    Real variance = 0;
    Real blur = 0;
    Real depth = 0;    ///< by which a wall has pushed in this step
    Mask exempt = 0;   ///< from ending a step on it
    Mask landing = 0;  ///< whose step is to end on it
    Mask first = 0;    ///< that touched it before any other
    Mask noisy = 0;    ///< in which the noise outweighs the drift
    Mask hit = 0;      ///< and has touched it
    Real share = 2;    ///< of the step, up to the touch
  };

  [[nodiscard]] const Real& at(std::size_t edge, TriggersPlan::Output output) const {
    return now_[static_cast<int>((edge * TriggersPlan::kOutputs) + output)];
  }

  /// A function may switch at either end of a step.
  [[nodiscard]] CQTRAJ_INLINE Real inside_step(double side) const {
    return batch_.plan.splitting.cuts.empty() ? batch_.time : fma(side, batch_.time_rounding(), batch_.time);
  }

  CQTRAJ_INLINE void note_start(std::size_t k, Mask lanes) {
    Watched& edge = watched_[k];
    const bool is_all = (batch_.active & ~lanes) == 0;
    const auto set = [&](Real& to, const Real& value) { to = is_all ? value : select(lanes, value, to); };
    set(edge.distance, at(k, TriggersPlan::kDistance));
    set(edge.slope, at(k, TriggersPlan::kSlope));
    set(edge.variance, at(k, TriggersPlan::kVariance));
    if (!edge.plan.is_rough()) set(edge.blur, at(k, TriggersPlan::kBlur));
  }

  [[nodiscard]] CQTRAJ_INLINE Mask candidates(const Watched& edge) const {
    return batch_.active & ~landing_ & ~edge.exempt & (edge.plan.is_one_sided ? edge.distance >= 0 : Real::kAll);
  }

  [[nodiscard]] static double slack(const Watched& edge) {
    return edge.plan.has_trigger ? kTriggerSlack : kSwitchSlack;
  }

  /// A little later than a time, and long enough to count.
  [[nodiscard]] Real beyond(const Watched& edge, const Real& time) const {
    const Real blur = min(edge.blur, (0.25 * slack(edge)) * path_.planned_length());
    return fma(1 + (0.25 * slack(edge)), time, fma(2, batch_.time_rounding(), blur + kFinestTime));
  }

  /// Of g over the step.
  [[nodiscard]] CQTRAJ_INLINE Real variance(std::size_t k) const {
    const Watched& edge = watched_[k];
    if (edge.plan.is_uniform) return path_.length() * edge.variance;
    const Real mean = sqrt(edge.variance * at(k, TriggersPlan::kVariance));
    return path_.length() * select(mean > 0, mean, edge.variance);
  }

  /// Edges that share a noise share it too, so triggers on one threshold agree on a touch. Those on opposite sides take
  /// its opposite ends, since a path that strays to one hardly ever reaches the other as well.
  [[nodiscard]] CQTRAJ_INLINE Real uniform(const Watched& edge) const {
    // Its leading bits have picked a level.
    const Real scaled = 4096 * path_.uniform(edge.plan.substeps.front());
    const Real offset = scaled - ((scaled + pack::kRounder) - pack::kRounder);
    if (edge.plan.is_one_sided) return fma(edge.plan.falls ? -1 : 1, offset, 0.5);
    return select(lies_above(edge), -offset, offset) + 0.5;
  }

  /// The lanes that come closer to it as the noise rises.
  [[nodiscard]] CQTRAJ_INLINE static Mask lies_above(const Watched& edge) {
    return (edge.distance < 0) ^ (edge.plan.falls ? Real::kAll : 0);
  }

  [[nodiscard]] CQTRAJ_INLINE Real exponential(const Watched& edge) const { return -log(uniform(edge)); }

  /// The lanes whose path may have touched an edge by its noise. It does with the chance exp(-2ab / s).
  CQTRAJ_INLINE Mask may_touch(std::size_t k) {
    const Watched& edge = watched_[k];
    const Real& b = at(k, TriggersPlan::kDistance);
    const Real s = variance(k);
    const Real product = 2 * edge.distance * b;
    // As -ln u < (1 - u) / √u, most steps need no logarithm.
    const Real u = uniform(edge);
    const Real bound = fnma(s, u, s);
    Mask lanes = candidates(edge) & (product * abs(product) * u < bound * bound);
    if ((lanes & ~waiting_ & (product > 0)) != 0) lanes &= product < s * -log(u);
    // Where the drift is ten times the noise, the edge counts as smooth.
    const Real change = edge.distance - b;
    return lanes | (candidates(edge) & (change * change >= 100 * s));
  }

  CQTRAJ_INLINE void push(Watched& edge, Real& depth) {
    // The far side of a wall that is only a part of its condition is no concern of it.
    if (!edge.plan.is_one_sided || edge.landing != 0)
      depth.set(edge.landing | (edge.plan.is_one_sided ? 0 : edge.distance < 0), 0);
    if (edge.plan.push.size() != 0) {
      edge.push.extra(0) = max(depth, 1e-3 * sqrt(path_.length() * edge.variance));
      edge.push.run(batch_.time);
    }
    for (int j = 0; j < std::ssize(edge.plan.pushed); ++j) {
      Real& value = batch_.z()[edge.plan.pushed[j]];
      value = fma(depth, edge.push[j], value);
    }
  }

  /// The second half of the flow may have gone a little further than was foreseen.
  CQTRAJ_INLINE void clamp() {
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      if (!watched_[k].plan.is_wall() || (batch_.active & (at(k, TriggersPlan::kDistance) < 0)) == 0) continue;
      Real depth = max(-at(k, TriggersPlan::kDistance), 0);
      push(watched_[k], depth);
      now_.run(inside_step(-1));
    }
  }

  [[nodiscard]] Real free_distance(std::size_t k) const { return at(k, TriggersPlan::kDistance) - watched_[k].depth; }

  /// A touch costs as much for one lane as for all. So the first lanes repeat their step until others join them. If
  /// they are going to stop, that loses nothing as long as no other trajectory could take their place.
  CQTRAJ_INLINE Outcome locate(const Real& start) {
    Mask stopping = 0;
    Mask others = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      const Watched& edge = watched_[k];
      if (!edge.plan.is_located) continue;
      if (!edge.plan.is_rough() || edge.plan.is_wall() || !edge.plan.is_uniform) return examine(start);
      (edge.plan.stops ? stopping : others) |= may_touch(k);
    }
    landed_ = 0;
    const Mask running = batch_.active & ~(stopping | others);
    const auto has_waited = [&](Mask lanes, int share, int rounds) {
      return share * std::popcount(lanes) >= std::popcount(batch_.active) || ++waited_ >= rounds;
    };
    const bool is_due = others != 0 ? has_waited(others, 4, 4)
                                    : stopping != 0 && batch_.any_early(running) && has_waited(stopping, 2, 16);
    waiting_ = stopping | others;
    if (!is_due && running != 0 && landing_ == 0) return {.again = waiting_};
    waiting_ = 0;
    waited_ = 0;
    return examine(start);
  }

  [[gnu::noinline]] Outcome examine(const Real& start) {
    Outcome out;
    drawn_ = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (!edge.plan.is_located) continue;
      const Mask lanes = candidates(edge);
      const Mask is_flipped = edge.plan.is_one_sided ? 0 : edge.distance < 0;
      const Real a = abs(edge.distance);
      const Real b = is_flipped == 0 ? free_distance(k) : select(is_flipped, -free_distance(k), free_distance(k));
      edge.share = 2;
      if (edge.plan.is_rough()) {
        const Real s = variance(k);
        // Where the drift is ten times the noise, it is the time that has to be found.
        edge.noisy = 100 * s > (a - b) * (a - b);
        edge.hit = lanes & edge.noisy & (edge.plan.is_wall() ? edge.depth > 0 : 2 * a * b < s * exponential(edge));
        if (edge.hit != 0) edge.hit &= ~(sheltered(edge) & (b > 0));
        if (edge.hit != 0) {
          edge.share.set(edge.hit, hitting_share(edge.hit, a, b, s));
          for (std::size_t j = 0; j < k; ++j) keep_nearer(watched_[j], edge);
        }
      }
      if (const Mask smooth = lanes & ~edge.noisy) {
        const Real slope = edge.plan.has_slope ? path_.length() * select(is_flipped, -edge.slope, edge.slope) : b - a;
        const Real time = path_.length() * first_root(a, slope, b);
        const Mask is_close = beyond(edge, beyond(edge, time)) >= path_.length();
        out.located |= smooth & is_close & (b < 0);
        edge.share.set(smooth & ~is_close, beyond(edge, time) / path_.length());
      }
    }
    Real share = 2;  // of the step, up to the first touch
    Mask touched = 0;
    Mask by_noise = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      edge.first = edge.share < share;
      share = min(edge.share, share);
      touched |= edge.first;
      by_noise = (by_noise & ~edge.first) | (edge.first & edge.noisy);
      for (std::size_t j = 0; j < k; ++j) watched_[j].first &= ~edge.first;
    }
    landed_ = 0;
    if (landing_ != 0) out.again = finish_landings();
    out.crossed = landed_;
    if (touched != 0) shorten(touched, by_noise, share, start);
    out.again |= out.shortened = touched;
    out.located &= ~out.again;
    return out;
  }

  /// The time of each touch is drawn by itself. But of two edges on one side, the noise has to pass the nearer first.
  static void keep_nearer(Watched& one, Watched& other) {
    if ((one.hit & other.hit) == 0 || one.plan.substeps != other.plan.substeps) return;
    one.share.set(other.hit & one.hit & lies_before(other, one), 2);
    other.share.set(other.hit & one.hit & lies_before(one, other), 2);
  }

  /// The lanes in which one edge is on the way to another, which the same noises move.
  static Mask lies_before(const Watched& near, const Watched& far) {
    return ~(lies_above(near) ^ lies_above(far)) &
           (near.distance * near.distance * far.variance < far.distance * far.distance * near.variance);
  }

  [[nodiscard]] Mask sheltered(const Watched& edge) const {
    Mask lanes = 0;
    for (const int wall : edge.plan.shelters)
      lanes |= lies_before(watched_[wall], edge) & (watched_[wall].distance >= 0);
    return lanes;
  }

  /// Of the parabola from a, with that slope, to b. It is above 1 if there is none.
  static Real first_root(const Real& a, const Real& slope, const Real& b) {
    const Real bend = (b - a) - slope;
    const Real root = sqrt(fnma(4 * a, bend, slope * slope));
    const Real first = select(slope < 0, 2 * a / (root - slope), (slope + root) / (-2 * bend));
    return select(first >= 0, first, 2);
  }

  /// When a Brownian bridge first reaches an edge that it touches. The odds of that share of the step follow an
  /// inverse Gaussian law, which is drawn after Michael, Schucany and Haas (1976).
  [[gnu::noinline]] Real hitting_share(Mask lanes, const Real& a, const Real& b, const Real& s) {
    if (const Mask fresh = lanes & ~drawn_) {
      RandomPair<P> numbers;
      path_.next_numbers(fresh, numbers.first, numbers.second);
      numbers_.first.set(fresh, numbers.first);
      numbers_.second.set(fresh, numbers.second);
      drawn_ |= fresh;
    }
    const Real least = 1e-12 * sqrt(s);
    const Real near = max(a, least);
    const Real far = max(abs(b), least);
    const Real r = numbers_.first * numbers_.first * s / (2 * near * far);
    const Real factor = 1 + r + sqrt(r * (2 + r));
    const Real odds = near * select(numbers_.second * (1 + factor) < factor, 1 / factor, factor);
    return min(odds / (odds + far), 1 - 1e-9);
  }

  [[gnu::noinline]] void shorten(Mask lanes, Mask by_noise, const Real& share, const Real& start) {
    Real miss = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      edge.first &= by_noise;
      if (edge.first == 0) continue;
      edge.geometry.evaluate();
      miss.set(edge.first, fma(share, free_distance(k) - edge.distance - noise_of(edge), edge.distance));
      // The paths that do not touch bend away from the edge, which equal halves miss by a term in h^3/2. Those that do
      // touch make up for it with a share of 5/6, unless it is the drift that takes them there.
      const Real drift = edge.slope * path_.length();
      lead_.set(edge.first, fma(1.0 / 3, variance(k) / fma(drift, drift, variance(k)), 0.5));
      // A hundredth of the step's spread, and what is left is then moved by hand. An expectation cannot be moved so.
      tolerance_.set(edge.first, (edge.plan.has_slope ? 1e-2 : 1e-4) * sqrt(variance(k)));
    }
    const Real end = std::exchange(batch_.time, start);
    path_.shorten(lanes, share * path_.length());
    batch_.time = end;
    for (Watched& edge : watched_) {
      if (edge.first == 0) continue;
      steer(edge, edge.first, miss + noise_of(edge));
      edge.landing |= edge.first;
    }
    landing_ |= by_noise;
    tries_.set(by_noise, 0);
  }

  /// What the step's noise adds to g.
  [[nodiscard]] Real noise_of(const Watched& edge) const {
    Real total = 0;
    for (std::size_t j = 0; j < edge.plan.substeps.size(); ++j)
      total = fma(edge.geometry.gain(j), path_.increment(edge.plan.substeps[j]), total);
    return total;
  }

  void steer(const Watched& edge, Mask lanes, const Real& miss) {
    const Real per_gain = -miss / edge.geometry[EdgePlan::kVariance];
    for (std::size_t j = 0; j < edge.plan.substeps.size(); ++j) {
      const int substep = edge.plan.substeps[j];
      const Real change = batch_.plan.monitors.substeps[substep].share * edge.geometry.gain(j) * per_gain;
      // Where the gain nearly vanishes, no plausible noise would get there.
      path_.steer(lanes & (change * change < 100 * path_.planned_length()), substep, change);
    }
  }

  /// Returns the lanes that have to try again.
  [[gnu::noinline]] Mask finish_landings() {
    constexpr double kMostTries = 4;
    tries_ += 1;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (edge.landing == 0) continue;
      const Real& miss = at(k, TriggersPlan::kDistance);
      const Mask done = edge.landing & ((abs(miss) <= tolerance_) | (tries_ >= kMostTries));
      edge.landing &= ~done;
      if (edge.landing != 0) {
        edge.geometry.evaluate();
        steer(edge, edge.landing, miss);
      }
      if (done != 0) edge.geometry.place(done, select(edge.distance < 0, Real(1), -1), 1e-7 * tolerance_);
      landed_ |= done;
    }
    return landing_ &= ~landed_;
  }

  Batch<P>& batch_;
  const TriggersPlan& plan_;
  BrownianPath<P>& path_;
  Evaluator<Real> now_;
  std::vector<Watched> watched_;
  bool has_walls_ = false;
  bool repeats_steps_ = false;
  bool has_smooth_edges_ = false;
  int waited_ = 0;
  Mask waiting_ = 0;  ///< with a touch that has not been examined
  Mask drawn_ = 0;
  RandomPair<P> numbers_{0, 0};  ///< for the time of a touch
  Mask landing_ = 0;
  Mask landed_ = 0;  ///< in the last step
  Real lead_ = 0.5;
  Real tolerance_ = 0;
  Real tries_ = 0;
};

}  // namespace cqtraj::detail
