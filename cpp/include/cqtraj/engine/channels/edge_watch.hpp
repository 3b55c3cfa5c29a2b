// Finds out whether a step under noise has touched an edge g(z, t) = 0, and acts on that. "Distance" means the value of
// g. An edge is noise-driven if noise moves g, and smooth otherwise. Mere nearness to one never shortens a step.
//
// A Brownian bridge of variance s, from the distance a to the distance b, has its least distance at (a + b - √((a - b)²
// - 2s ln u)) / 2, for a uniform random u. A wall pushes z back by as much as that minimum lies beyond the wall, which
// is Skorokhod's map. If the path touched any other edge, the step is taken again, up to the time of the touch and with
// its noise steered so that it ends on the edge. That is called landing.
//
// Two cases need more. Near a corner the steps shrink, so that each step feels one edge at most. And a path that starts
// on an edge would touch it again at once, so that path is exempt: it spends the whole step on the side where it ends.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/channels/edge.hpp"
#include "cqtraj/engine/noise/brownian_path.hpp"
#include "cqtraj/expr/edge_search.hpp"

namespace cqtraj::detail {

template <Packs P>
class EdgeWatch {
 public:
  using Real = Lanes<P>;

  /// The share of a step by which it may overshoot a smooth edge. At a switch the result is continuous in the
  /// overshoot, whereas a trigger's errors add up.
  static constexpr double kTriggerSlack = 1e-7;
  static constexpr double kSwitchSlack = 1e-4;
  /// The squared distance, in variances of a step, beyond which the chance of a touch is below 1% (2.57² = 6.6).
  static constexpr double kUnlikely = 6.6;

  /// What happened in the last step, as masks of lanes.
  struct Outcome {
    Mask again = 0;  ///< the step has to be repeated, and may have been shortened or steered
    Mask shortened = 0;
    Mask crossed = 0;   ///< the step ended beyond an edge
    Mask located = 0;   ///< it ended just beyond a smooth edge
    Mask overshot = 0;  ///< it ended beyond a noise-driven edge from which it was exempt
    Mask turned = 0;    ///< it began on an edge, and has to be repeated from that edge's other side
  };

  EdgeWatch(Batch<P>& batch, BrownianPath<P>& path)
      : batch_(batch), plan_(batch.plan.triggers), path_(path), now_(plan_.distances, batch.z()) {
    for (const EdgePlan& edge : plan_.edges) {
      watched_.push_back({edge, Edge<P>(batch, edge), Evaluator<Real>(edge.push, batch.z())});
      has_walls_ |= edge.is_wall();
      if (edge.push_turns) before_noise_.resize(batch.plan.layout.variables, Real(0));
      repeats_steps_ |= edge.is_located;
      limits_steps_ |= edge.is_located && !edge.is_noise_driven();
    }
    for (const TriggersPlan::Corner& corner : plan_.corners) limits_steps_ |= corner.least_share < 1;
  }

  [[nodiscard]] bool repeats_steps() const { return repeats_steps_; }

  [[nodiscard]] bool limits_steps() const { return limits_steps_; }

  /// The lanes whose step a corner has shortened.
  [[nodiscard]] Mask near_corner() const { return near_corner_; }

  /// The lanes whose step is to end on an edge.
  [[nodiscard]] Mask landing() const { return landing_; }

  /// What `reflect` reads and writes.
  template <class Visit>
  void for_each_slot(Visit& visit) {
    for (Watched& edge : watched_) {
      for (Real* const number : {&edge.distance, &edge.slope, &edge.variance}) visit(*number, Slot::kRounded);
      if (repeats_steps_) visit(edge.depth, Slot::kExact);
    }
  }

  /// The share of each lane's step that comes before the monitors.
  [[nodiscard]] Real lead() const { return select(landing_, lead_, 0.5); }

  void restart(Mask lanes) {
    landed_ &= ~lanes;
    landing_ &= ~lanes;
    has_side_ &= ~lanes;
    for (Watched& edge : watched_) edge.exempt &= ~lanes, edge.landing &= ~lanes;
  }

  /// Reads the distances again, after anything other than a step has changed the state.
  [[gnu::noinline]] void disturb(Mask lanes) {
    now_.run(inside_step(1));
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      note_start(k, lanes);
      if (!edge.plan.is_noise_driven() || !edge.plan.is_located || edge.plan.leads_away || edge.plan.pushing_wall >= 0)
        continue;
      // A path that has just arrived on an edge would touch it again at once, so only the end of its step counts. This
      // lets two triggers wrap a periodic variable around.
      const Mask is_on_it = edge.distance * edge.distance <= 1e-8 * edge.variance * path_.planned_length();
      edge.exempt = (edge.exempt & ~(lanes & ~is_on_it)) | (lanes & (landed_ | has_side_) & is_on_it);
      if ((edge.exempt & lanes) == 0) continue;
      edge.geometry.evaluate();
      edge.noise.set(lanes, sqrt(edge.geometry[EdgePlan::kDiffusivity]));
    }
  }

  /// The longest step that takes each lane only just beyond a smooth edge ahead, and not too near to a corner.
  Real longest_step() {
    Real soonest = kInfinity;
    for (const TriggersPlan::Corner& corner : plan_.corners) {
      if (corner.least_share < 1)
        soonest = min(max(time_to(corner), corner.least_share * path_.planned_length()), soonest);
    }
    near_corner_ = soonest < path_.planned_length();
    for (const Watched& edge : watched_) {
      if (!edge.plan.is_located || edge.plan.is_noise_driven()) continue;
      const Mask is_near = abs(edge.distance) < abs(edge.slope) * path_.length();
      const Mask heading = is_near & (edge.distance * edge.slope < 0) & candidates(edge);
      if (heading != 0) soonest.set(heading, min(beyond(edge, -edge.distance / edge.slope), soonest));
    }
    return soonest;
  }

  /// Moves the lanes of `Outcome::turned` to the other side of their edge, once they are back at the step's start.
  [[gnu::noinline]] void turn() {
    for (Watched& edge : watched_) {
      if (edge.turned != 0) edge.geometry.place(std::exchange(edge.turned, 0), -side_of(edge), margin(edge));
    }
  }

  /// It is called just before the monitors.
  void note_point() { std::copy_n(batch_.z(), before_noise_.size(), before_noise_.begin()); }

  /// Lets the walls push z back. It is called after the monitors, so that the second half step sees the pushed z.
  void reflect() {
    if (!has_walls_) return;
    now_.run(batch_.time);
    if (!plan_.corners.empty()) find_cornered();
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      if (watched_[k].plan.is_wall()) find_depth(k);
    }
    for (Watched& edge : watched_) {
      if (!edge.plan.is_wall()) continue;
      if (!edge.plan.shelters.empty()) edge.depth.set(sheltered(edge), 0);
      edge.plan.push_turns ? push_by_trapezoid_rule(edge) : push(edge, edge.depth);
    }
  }

  /// Decides, at the end of a step, which lanes have met an edge. `start` is the time at which the step began.
  Outcome judge(const Real& start) {
    now_.run(inside_step(-1));
    if (has_walls_) clamp();
    Outcome out;
    if (repeats_steps_) {
      out = locate(start);
      const auto is_exempt = [](const Watched& edge) { return edge.exempt != 0 && edge.plan.has_trigger; };
      if (std::ranges::any_of(watched_, is_exempt)) out.turned = choose_sides(batch_.active & ~out.again & ~landed_);
      out.again |= out.turned;
      out.located &= ~out.turned;
      has_side_ = (has_side_ & out.again) | out.turned;
    }
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (edge.plan.is_located) {
        const Real& distance = at(k, TriggersPlan::kDistance);
        const Mask crossed = batch_.active & ~out.again & ((edge.distance < 0) ^ (distance < 0));
        out.crossed |= crossed;
        if (edge.plan.is_noise_driven()) out.overshot |= crossed & edge.exempt;
        edge.exempt &= out.again;
        // A motion that slides along a switch would cross it in every step, so it is exempt from locating it.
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
    Real noise = 0;              ///< the square root of the diffusivity, in the lanes that are exempt
    Real depth = 0;              ///< how far this wall has pushed in this step
    Mask is_solid = Real::kAll;  ///< lanes for which the wall acts at its point nearest to z
    MaskOf<P> is_cornered = Mask{0};
    Mask turned = 0;   ///< lanes that have to restart their step on the edge's other side
    Mask exempt = 0;   ///< lanes whose step need not end on this edge
    Mask landing = 0;  ///< lanes whose step is to end on this edge
    Mask first = 0;    ///< lanes that touched this edge before any other
    Mask noisy = 0;    ///< lanes in which the drift does not swamp the noise
    Mask hit = 0;      ///< those of them whose path has touched the edge
    Real share = 2;    ///< the share of the step before the touch; 2 if there is no touch
  };

  [[nodiscard]] const Real& at(std::size_t edge, TriggersPlan::Output output) const {
    return now_[static_cast<int>((edge * TriggersPlan::kOutputs) + output)];
  }

  /// The time, moved by a rounding towards the inside of the step, since a function may switch exactly at either end.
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
    if (!edge.plan.is_noise_driven()) set(edge.blur, at(k, TriggersPlan::kBlur));
  }

  /// The lanes in which a touch of this edge would end the step.
  [[nodiscard]] CQTRAJ_INLINE Mask candidates(const Watched& edge) const {
    const Mask lanes = batch_.active & ~landing_ & ~edge.exempt;
    if (edge.plan.pushing_wall >= 0) return lanes & (edge.distance >= watched_[edge.plan.pushing_wall].distance);
    return edge.plan.is_one_sided ? lanes & (edge.distance >= 0) : lanes;
  }

  /// The sign of g at the start of the step.
  [[nodiscard]] static Real side_of(const Watched& edge) { return select(edge.distance < 0, Real(-1), 1); }

  /// A distance that is negligible beside the noise of a step, yet large enough to decide a condition.
  [[nodiscard]] Real margin(const Watched& edge) const { return 1e-9 * sqrt(edge.variance * path_.planned_length()); }

  [[nodiscard]] static double slack(const Watched& edge) {
    return edge.plan.has_trigger ? kTriggerSlack : kSwitchSlack;
  }

  /// A little later than `time`: by enough that neither the rounding of t nor that of g can hide the crossing.
  [[nodiscard]] Real beyond(const Watched& edge, const Real& time) const {
    const Real blur = min(edge.blur, (0.25 * slack(edge)) * path_.planned_length());
    return fma(1 + (0.25 * slack(edge)), time, fma(2, batch_.time_rounding(), blur + kFinestTime));
  }

  /// The variance of g over the step.
  [[nodiscard]] CQTRAJ_INLINE Real variance(std::size_t k) const {
    const Watched& edge = watched_[k];
    if (edge.plan.has_constant_variance) return path_.length() * edge.variance;
    const Real mean = sqrt(edge.variance * at(k, TriggersPlan::kVariance));
    return path_.length() * select(mean > 0, mean, edge.variance);
  }

  /// The uniform number u for an edge. Edges with the same noise share u, so triggers on one threshold agree on a
  /// touch. Edges on opposite sides of z use u and 1 - u, since a path that reaches one hardly ever reaches the other.
  [[nodiscard]] CQTRAJ_INLINE Real uniform(const Watched& edge) const {
    // The leading 12 bits are dropped, since a monitor may have used them to pick a level.
    const Real scaled = 4096 * path_.uniform(edge.plan.substeps.front());
    const Real offset = scaled - ((scaled + pack::kRounder) - pack::kRounder);
    if (edge.plan.is_one_sided) return fma(edge.plan.falls ? -1 : 1, offset, 0.5);
    return select(lies_above(edge), -offset, offset) + 0.5;
  }

  /// The lanes that come closer to the edge if its noise increment is positive.
  [[nodiscard]] CQTRAJ_INLINE static MaskOf<P> lies_above(const Watched& edge) {
    return (edge.distance < 0) ^ (edge.plan.falls ? Real::kAll : 0);
  }

  [[nodiscard]] CQTRAJ_INLINE Real exponential(const Watched& edge) const {
    return -log(in_working_precision(uniform(edge)));
  }

  /// The lanes whose path may have touched edge k. A Brownian bridge does so with the probability exp(-2ab / s).
  CQTRAJ_INLINE Mask may_touch(std::size_t k, const Real& s) {
    const Watched& edge = watched_[k];
    const Real& b = at(k, TriggersPlan::kDistance);
    const Real product = 2 * edge.distance * b;
    // As -ln u < (1 - u) / √u, most steps need no logarithm.
    const Real u = uniform(edge);
    const Real bound = fnma(s, u, s);
    Mask lanes = candidates(edge) & (product * abs(product) * u < bound * bound);
    if ((lanes & ~waiting_ & (product > 0)) != 0) lanes &= product < s * -log(u);
    return lanes;
  }

  /// The lanes in which a step's noise, of variance s, matters beside its `change` of g. Where the change is ten times
  /// the noise, the edge counts as smooth.
  [[nodiscard]] CQTRAJ_INLINE static Mask is_noisy(const Real& change, const Real& s) {
    return 100 * s > change * change;
  }

  /// The longest step that is unlikely to touch both edges of a corner.
  [[nodiscard]] Real time_to(const TriggersPlan::Corner& corner) const {
    const auto time = [](const Watched& edge) { return edge.distance * edge.distance / edge.variance; };
    return max(time(watched_[corner.one]), time(watched_[corner.other])) * (1 / kUnlikely);
  }

  /// In a step that may meet both walls of a corner, only the nearer wall applies Skorokhod's map. The other wall is
  /// left to `push_out`, which mirrors the end point of the step.
  void find_cornered() {
    for (Watched& edge : watched_) edge.is_cornered = Mask{0};
    for (const auto& corner : plan_.corners) {
      if (!corner.is_mirrored) continue;
      Watched& one = watched_[corner.one];
      Watched& other = watched_[corner.other];
      const auto lanes = time_to(corner) < 2 * path_.length();
      const auto is_nearer =
          one.distance * one.distance * other.variance <= other.distance * other.distance * one.variance;
      one.is_cornered |= lanes & ~is_nearer;
      other.is_cornered |= lanes & is_nearer;
    }
  }

  /// Sets the wall's `depth`: how far the path would have gone beyond the wall, had it not been reflected.
  CQTRAJ_INLINE void find_depth(std::size_t k) {
    Watched& edge = watched_[k];
    Real a = edge.distance;
    Real b = fma(0.5 * path_.length(), edge.slope, at(k, TriggersPlan::kDistance));
    const bool has_varying_gain = edge.plan.is_noise_driven() && !edge.plan.has_constant_variance;
    if (has_varying_gain) {
      // The gain varies, so each distance is measured in units of the noise between its own point and the wall.
      const Real ratio = sqrt(sqrt(at(k, TriggersPlan::kVariance) / edge.variance));
      const Real factor = select((ratio > 0) & is_finite(ratio), ratio, 1);
      a *= factor;
      b = b / factor;
    }
    Real excursion = edge.plan.is_noise_driven() ? 2 * variance(k) * exponential(edge) : Real(0);
    if (landing_ != 0) excursion.set(ends_at_extreme(k), 0);
    edge.depth = max(0.5 * (sqrt(fma(a - b, a - b, excursion)) - (a + b)), 0);
    if (edge.plan.has_corner) edge.depth.set(edge.is_cornered, 0);
    if (has_varying_gain) edge.push.extra(1) = fma(0.5, edge.depth, at(k, TriggersPlan::kDistance));
    if (!aim_push(edge, edge.depth) || !has_varying_gain) return;
    // Convert the depth to the units of the noise on the wall itself.
    const Real scale = sqrt(edge.geometry[EdgePlan::kVariance] * path_.length() / variance(k));
    edge.depth *= select(scale > 0, min(max(scale, 0.5), 2), 1);
  }

  /// The lanes whose step ends at its first passage of an edge behind the wall. Their end point is their deepest one.
  [[nodiscard, gnu::noinline]] Mask ends_at_extreme(std::size_t wall) const {
    Mask lanes = 0;
    for (const Watched& edge : watched_) {
      if (std::ranges::count(edge.plan.passed_walls, static_cast<int>(wall)) > 0)
        lanes |= edge.landing & ~(lies_above(edge) ^ lies_above(watched_[wall]));
    }
    return lanes;
  }

  /// Finds the direction in which a wall pushes, and sets `depth` to 0 where it does not push. Returns whether that
  /// needed `look_at_wall`, in which case the wall's `geometry` is up to date.
  CQTRAJ_INLINE bool aim_push(Watched& edge, Real& depth) {
    // A wall that is only one part of its trigger's condition does not act on a path that starts on its far side.
    if (!edge.plan.is_one_sided) depth.set(edge.distance < 0, 0);
    if (edge.landing != 0) depth.set(edge.landing, 0);
    if (edge.plan.push.size() == 0 && edge.plan.has_constant_variance) return false;
    const auto lanes = batch_.active & (depth > 0);
    if (may_have_any(lanes)) look_at_wall(lanes, edge, depth);
    return may_have_any(lanes);
  }

  /// Evaluates the push just inside the wall, and not at z, since the path may have gone right through a thin wall.
  [[gnu::noinline]] void look_at_wall(const MaskOf<P>& lanes, Watched& edge, const Real& depth) {
    saved_.clear();
    for (const int i : edge.plan.moved) saved_.push_back(batch_.z()[i]);
    edge.geometry.place(lanes, -1, fma(1e-9, depth, margin(edge)));
    edge.push.extra(0) = depth;
    edge.push.run(batch_.time);
    if (!edge.plan.is_one_sided) {
      edge.is_solid = 0;
      for (int j = 0; j < std::ssize(edge.plan.pushed); ++j) edge.is_solid |= lanes & (abs(edge.push[j]) > 0);
    }
    for (std::size_t j = 0; j < saved_.size(); ++j) batch_.z()[edge.plan.moved[j]] = saved_[j];
  }

  CQTRAJ_INLINE void push(const Watched& edge, const Real& depth) {
    for (int j = 0; j < std::ssize(edge.plan.pushed); ++j) {
      Real& value = batch_.z()[edge.plan.pushed[j]];
      value = fma(depth, edge.push[j], value);
    }
  }

  /// The noise also moves z along the wall, so the direction of the push changes within the step. Its mean over both
  /// ends of that move leaves an error of the order h^3/2. The direction at one end alone would leave the order h.
  [[gnu::noinline]] void push_by_trapezoid_rule(Watched& edge) {
    const auto lanes = batch_.active & (edge.depth > 0);
    if (!may_have_any(lanes)) return;
    push(edge, 0.5 * edge.depth);
    std::swap_ranges(before_noise_.begin(), before_noise_.end(), batch_.z());
    look_at_wall(lanes, edge, edge.depth);
    std::swap_ranges(before_noise_.begin(), before_noise_.end(), batch_.z());
    push(edge, 0.5 * edge.depth);
  }

  /// Pushes z out again if the second half of the flow has carried it a little further than `find_depth` foresaw.
  CQTRAJ_INLINE void clamp() {
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      if (watched_[k].plan.is_wall() && is_inside(k) != 0) return push_out();
    }
  }

  [[nodiscard]] CQTRAJ_INLINE Mask is_inside(std::size_t wall) const {
    const Mask lanes = batch_.active & (at(wall, TriggersPlan::kDistance) < 0);
    return watched_[wall].plan.is_one_sided ? lanes : lanes & (watched_[wall].distance >= 0);
  }

  /// One wall may push z into another, so the walls take turns until z is outside them all. In a corner they mirror z,
  /// which ends after about 180° / angle turns. Projecting z onto the walls would never end.
  [[gnu::noinline]] void push_out() {
    constexpr int kMostRounds = 10'000;
    Mask moved = batch_.active;
    for (int round = 0; moved != 0; ++round) {
      if (round == kMostRounds)
        batch_.fail(first_lane(moved), "the walls push z into each other, and leave it no way out");
      const Mask open = std::exchange(moved, 0);
      for (std::size_t k = 0; k < watched_.size(); ++k) {
        Watched& edge = watched_[k];
        const Mask lanes = edge.plan.is_wall() ? open & is_inside(k) : 0;
        if (lanes == 0) continue;
        const double factor = edge.plan.has_corner ? 2 : std::min(1 + (round / 8.0), 2.0);
        const Real before = at(k, TriggersPlan::kDistance);
        Real depth = select(lanes, -factor * before, 0);
        edge.push.extra(1) = 0;
        const Mask was_solid = edge.is_solid;
        aim_push(edge, depth);
        edge.is_solid |= was_solid;
        push(edge, depth);
        now_.run(inside_step(-1));
        moved |= lanes & (at(k, TriggersPlan::kDistance) > before);
      }
    }
  }

  /// Chooses the side for the lanes that began their step on a trigger's edge, and returns those that belong on the
  /// other side. For those, the triggers there fire at the start, and the step is repeated. The path then spends half
  /// of its time on each side, as it should. A path that crosses after its side has been chosen is mirrored back.
  [[gnu::noinline]] Mask choose_sides(Mask lanes) {
    Mask turned = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      const Mask own = edge.plan.has_trigger && !edge.plan.is_wall() ? lanes & edge.exempt : 0;
      if (own == 0) continue;
      lanes &= ~own;
      const Mask crossed = own & ((edge.distance < 0) ^ (at(k, TriggersPlan::kDistance) < 0));
      // If the noise differs between the sides, the path is a skew Brownian motion that favours the quieter side.
      const Real here = edge.noise;
      const Real skew = (here - noise_before_landing_) / (here + noise_before_landing_);
      const Mask is_forced = uniform(edge) < abs(skew);
      edge.turned = own & ~has_side_ & ((is_forced & (skew > 0)) | (~is_forced & crossed));
      turned |= edge.turned;
      if (const Mask mirrored = crossed & ~edge.turned) {
        edge.geometry.place(mirrored, side_of(edge), abs(at(k, TriggersPlan::kDistance)));
        now_.run(inside_step(-1));
      }
    }
    return turned;
  }

  [[nodiscard]] Real free_distance(std::size_t k) const { return at(k, TriggersPlan::kDistance) - watched_[k].depth; }

  /// Examining a touch costs as much for one lane as for all. So the first lanes with a touch repeat their step until
  /// others join them. Lanes that are about to stop lose nothing by waiting, unless new ones could replace them.
  CQTRAJ_INLINE Outcome locate(const Real& start) {
    Mask stopping = 0;
    Mask others = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      const Watched& edge = watched_[k];
      if (!edge.plan.is_located) continue;
      if (!edge.plan.is_noise_driven() || edge.plan.is_wall()) return examine(start);
      const Real s = variance(k);
      if ((candidates(edge) & ~is_noisy(edge.distance - at(k, TriggersPlan::kDistance), s)) != 0) return examine(start);
      (edge.plan.stops ? stopping : others) |= may_touch(k, s);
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
    return examine(start);
  }

  /// Finds the first touch of any edge in each lane, and shortens the step to end there.
  [[gnu::noinline]] Outcome examine(const Real& start) {
    Outcome out;
    drawn_ = 0;
    waiting_ = 0;
    waited_ = 0;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (!edge.plan.is_located) continue;
      const Mask lanes = candidates(edge);
      const Mask is_flipped = edge.plan.is_one_sided ? 0 : edge.distance < 0;
      const Real a = abs(edge.distance);
      const Real b = is_flipped == 0 ? free_distance(k) : select(is_flipped, -free_distance(k), free_distance(k));
      edge.share = 2;
      if (edge.plan.is_noise_driven()) {
        const Real s = variance(k);
        edge.noisy = is_noisy(a - b, s);
        edge.hit = lanes & edge.noisy & (edge.plan.is_wall() ? edge.depth > 0 : 2 * a * b < s * exponential(edge));
        if (edge.hit != 0) edge.hit &= ~(sheltered(edge) & (b > 0));
        if (edge.hit != 0) {
          edge.share.set(edge.hit, first_passage_share(edge.hit, a, b, s));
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

  /// The time of each touch is drawn independently. But of two edges on one side, the noise reaches the nearer first.
  static void keep_nearer(Watched& one, Watched& other) {
    if ((one.hit & other.hit) == 0 || one.plan.substeps != other.plan.substeps) return;
    one.share.set(other.hit & one.hit & lies_before(other, one), 2);
    other.share.set(other.hit & one.hit & lies_before(one, other), 2);
  }

  /// The lanes in which the edge `near` lies between z and the edge `far`. The same noises must move both edges.
  static MaskOf<P> lies_before(const Watched& near, const Watched& far) {
    return ~(lies_above(near) ^ lies_above(far)) &
           (near.distance * near.distance * far.variance < far.distance * far.distance * near.variance);
  }

  [[nodiscard]] static MaskOf<P> is_solid(const Watched& wall) {
    return wall.plan.is_one_sided ? MaskOf<P>(Real::kAll) : wall.is_solid & (wall.depth > 0);
  }

  [[nodiscard]] MaskOf<P> sheltered(const Watched& edge) const {
    MaskOf<P> lanes = Mask{0};
    for (const int wall : edge.plan.shelters)
      lanes |= lies_before(watched_[wall], edge) & (watched_[wall].distance >= 0) & is_solid(watched_[wall]);
    return lanes;
  }

  /// The first root of the parabola with the value a and that slope at 0, and the value b at 1. Above 1 means no root.
  static Real first_root(const Real& a, const Real& slope, const Real& b) {
    const Real bend = (b - a) - slope;
    const Real root = sqrt(fnma(4 * a, bend, slope * slope));
    const Real first = select(slope < 0, 2 * a / (root - slope), (slope + root) / (-2 * bend));
    return select(first >= 0, first, 2);
  }

  /// The first-passage time of a Brownian bridge that touches an edge, as a share p of the step. The odds p / (1 - p)
  /// have an inverse Gaussian distribution, which is sampled as by Michael, Schucany and Haas (1976).
  [[gnu::noinline]] Real first_passage_share(Mask lanes, const Real& a, const Real& b, const Real& s) {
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
      // Paths that do not touch bend away from the edge, so two equal half steps err by a term in h^3/2. The paths that
      // touch cancel that error by taking 5/6 of the step before the monitors, unless the drift takes them to the edge.
      const Real drift = edge.slope * path_.length();
      lead_.set(edge.first, fma(1.0 / 3, variance(k) / fma(drift, drift, variance(k)), 0.5));
      // Steer to within 1% of the step's spread; `land` then moves z. It cannot move an expectation, which needs more.
      landing_tolerance_.set(edge.first, (edge.plan.has_slope ? 1e-2 : 1e-4) * sqrt(variance(k)));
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

  /// Changes the step's Wiener increments so as to cancel `miss`, the value of g at the step's end.
  void steer(const Watched& edge, Mask lanes, const Real& miss) {
    const Real per_gain = -miss / edge.geometry[EdgePlan::kVariance];
    for (std::size_t j = 0; j < edge.plan.substeps.size(); ++j) {
      const int substep = edge.plan.substeps[j];
      const Real change = batch_.plan.monitors.substeps[substep].share * edge.geometry.gain(j) * per_gain;
      // Where the gain nearly vanishes, no plausible noise would get there.
      path_.steer(lanes & (change * change < 100 * path_.planned_length()), substep, change);
    }
  }

  /// Lands the lanes that ended near enough to their edge. Steers the others again, and returns them.
  [[gnu::noinline]] Mask finish_landings() {
    constexpr double kMostTries = 4;
    tries_ += 1;
    for (std::size_t k = 0; k < watched_.size(); ++k) {
      Watched& edge = watched_[k];
      if (edge.landing == 0) continue;
      const Real& miss = at(k, TriggersPlan::kDistance);
      const Mask done = edge.landing & ((abs(miss) <= landing_tolerance_) | (tries_ >= kMostTries));
      edge.landing &= ~done;
      if (edge.landing != 0) {
        edge.geometry.evaluate();
        steer(edge, edge.landing, miss);
      }
      if (done != 0) land(done, edge);
      landed_ |= done;
    }
    return landing_ &= ~landed_;
  }

  /// Moves z from close by to just beyond the edge.
  void land(Mask lanes, Watched& edge) {
    const Real depth = 1e-7 * landing_tolerance_;
    // A gain may switch on this very edge, so the noise is read on the near side first.
    if (!edge.plan.has_constant_variance) edge.geometry.place(lanes, side_of(edge), depth);
    const Real before = edge.geometry[EdgePlan::kDiffusivity];
    edge.geometry.place(lanes, -side_of(edge), depth);
    noise_before_landing_.set(lanes,
                              sqrt(edge.plan.has_constant_variance ? edge.geometry[EdgePlan::kDiffusivity] : before));
    // An edge with a `pushing_wall` is reached on that wall. The further rounds correct for a push that varies with z.
    for (int round = 0; edge.plan.pushing_wall >= 0 && round < 3; ++round) {
      Watched& wall = watched_[edge.plan.pushing_wall];
      wall.geometry.evaluate();
      const Real outside = 0.25 * (depth + edge.geometry[EdgePlan::kRounding]);
      const Real change = select(lanes, outside - wall.geometry[EdgePlan::kDistance], 0);
      if (wall.plan.push.size() != 0) look_at_wall(lanes, wall, abs(change));
      push(wall, change);
      edge.geometry.place(lanes, -1, depth);
    }
  }

  Batch<P>& batch_;
  const TriggersPlan& plan_;
  BrownianPath<P>& path_;
  Evaluator<Real> now_;
  std::vector<Watched> watched_;
  bool has_walls_ = false;
  bool repeats_steps_ = false;
  bool limits_steps_ = false;
  int waited_ = 0;
  Mask waiting_ = 0;  ///< lanes with a touch that has not been examined yet
  Mask drawn_ = 0;
  RandomPair<P> numbers_{0, 0};  ///< for the time of a touch
  Mask landing_ = 0;
  Mask landed_ = 0;  ///< lanes that landed in the last step
  Mask near_corner_ = 0;
  Mask has_side_ = 0;  ///< lanes that have already changed sides in this step
  Real noise_before_landing_ = 0;
  std::vector<Real> saved_;
  std::vector<Real> before_noise_;  ///< z before the monitors; empty unless the push of a wall turns
  Real lead_ = 0.5;
  Real landing_tolerance_ = 0;
  Real tries_ = 0;
};

}  // namespace cqtraj::detail
