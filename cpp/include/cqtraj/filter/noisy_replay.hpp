// A record with noise. In each gap between two samples, the engine's triggers first watch straight lines through the
// points that the record gives, which yields all the instants at which something acts. The filter then crosses the gap,
// with their shifts in its path. So the density is that of the samples and of the events' times, but for a first
// passage, whose place is a sample too.
#pragma once

#include <algorithm>
#include <deque>
#include <vector>

#include "cqtraj/filter/gap_edges.hpp"
#include "cqtraj/filter/gap_filter.hpp"
#include "cqtraj/filter/replay.hpp"

namespace cqtraj::detail {

class NoisyReplay : private Replay {
 public:
  explicit NoisyReplay(const ReplayTask& task)
      : Replay(task),
        time_(record_.times.front()),
        state_(task.state),
        map_(model_, ConditionedEquation(model_, unseen_, is_ket_), is_ket_),
        filter_(model_, map_, recorded_variables(), usual_changes(task.z), usual_gap(),
                static_cast<double>(record_.times.size())),
        edges_(model_, time_, record_.times.back() - time_),
        sample_(Eigen::VectorXd::Constant(size_, kNaN)) {
    filter_.z = Eigen::Map<const Eigen::VectorXd>(task.z.data(), size_);
    filter_.state = map_.to_real(state_);
    if (model_.triggers.empty()) return;
    if (edges_.has_shapeless) filter_.note_error(1);
    // Each variable has its slope as a further one.
    Model lines = model_;
    lines.requirements.clear();
    lines.continuities.clear();
    lines.expectations.clear();
    lines.velocity.assign((2 * size_) + 1, 0);
    for (const GapEdge& edge : edges_.all) {
      if (edge.is_wall) lines.triggers[edge.trigger].when = edge.condition;
    }
    // The law has what a wall does between two points. So it is watched only where the last variable says so.
    for (const GapEdge& edge : edges_.all) {
      if (!edge.is_wall) continue;
      Expr& when = lines.triggers[edge.trigger].when;
      when = with_replaced(when, edge.comparison,
                           where(Expr::variable(2 * size_), edge.comparison, edge.holds_outside ? 1 : 0));
      has_walls_ = true;
    }
    for (int i = 0; i < size_; ++i) lines.velocity[i] = Expr::variable(size_ + i);
    plan_evolution(std::move(lines), OperatorSum(), 0);
  }

  Replayed walk() {
    report(time_, state_);
    for (std::size_t k = 1; k <= record_.times.size() && !at_.is_stopped; ++k) {
      if (k % 1024 == 0 || filter_.state.size() > 64) services_.poll();
      // Events at the very end have a gap of no length.
      const std::size_t sample = std::min(k, record_.times.size() - 1);
      const double end = record_.times[sample];
      std::copy_n(record_.z.begin() + static_cast<std::ptrdiff_t>(sample * model_.named()), model_.named(),
                  sample_.data());
      marks_.clear();
      if (evolution_ || next_event_time() <= end) gather(end);
      pass(end);
      if (keeps_states_) report(end, complex_state());
    }
    require_steady_chances(time_, {filter_.z.begin(), filter_.z.end()});
    out_.state_error = filter_.state_error + unseen_firings_;
    out_.likelihood_error = filter_.likelihood_error();
    return finish(time_, complex_state());
  }

 private:
  struct Mark {
    Instant instant;
    std::vector<double> z;  ///< before it
    GapEdge* edge = nullptr;
    EdgeFactor::Ending ending = EdgeFactor::kFree;
    bool stops = false;
  };

  [[nodiscard]] double usual_gap() const {
    return std::max((record_.times.back() - record_.times.front()) / static_cast<double>(record_.times.size()), 1e-300);
  }

  [[nodiscard]] std::vector<bool> recorded_variables() const {
    std::vector<bool> found;
    for (const double value : row(record_.z, record_.times.size() - 1, kNaN)) found.push_back(!std::isnan(value));
    for (const MonitorChannel& monitor : model_.monitors) {
      for (const auto& [variable, gain] : monitor.gain) {
        if (variable >= model_.named() || found[variable]) continue;
        throw InputError(text("the record needs '", model_.variables[variable],
                              "' at all of its times, since a monitor or noise drives it"));
      }
    }
    return found;
  }

  /// Of each variable in one gap. For one that the record leaves out, they are a guess from the start.
  [[nodiscard]] Eigen::VectorXd usual_changes(const std::vector<double>& start) const {
    Eigen::VectorXd out = Eigen::VectorXd::Ones(size_);
    const std::vector<double> velocity = evaluate(model_.velocity, time_, start);
    for (int i = 0; i < model_.named(); ++i) {
      double size = extent(i) / std::sqrt(static_cast<double>(record_.times.size()));
      if (!(size > 0)) size = std::max(std::abs(start[i]), usual_gap() * std::abs(velocity[i]));
      if (size > 0) out[i] = size;
    }
    return out;
  }

  const Eigen::VectorXcd& complex_state() {
    map_.to_complex(filter_.state, state_);
    return state_;
  }

  /// Finds the instants from now up to the sample at `end`. One at its very time belongs to the next gap.
  void gather(double end) {
    const double last = end > time_ ? end - (1e-9 * (end - time_)) : kInfinity;
    at_.time = time_;
    at_.z.assign(filter_.z.begin(), filter_.z.end());
    at_.z.resize((2 * size_) + 1);
    const std::vector<double> unshifted = end_without_shifts(end);
    for (std::vector<double> goal = unshifted; !at_.is_stopped;) {
      const bool has_event = next_event_time() < (end > time_ ? end : kInfinity);
      Mark aim{{has_event ? next_event_time() : end, {}, {}, {}}, std::vector<double>(size_)};
      const double share = end > at_.time ? (aim.instant.time - at_.time) / (end - at_.time) : 0;
      for (int i = 0; i < size_; ++i) aim.z[i] = at_.z[i] + (share * (goal[i] - at_.z[i]));
      if (has_event) aim.z = before_event(aim.z);
      aim_at_edge(aim, has_event);
      const std::size_t known = marks_.size();
      if (!follow_line(aim, has_event, last)) {
        if (!has_event) break;
        take_event(std::move(aim));
      }
      for (std::size_t k = known; k < marks_.size(); ++k) {
        for (int i = 0; i < size_; ++i) goal[i] += marks_[k].instant.shift[i];
      }
    }
  }

  /// The sample, less the shifts of the events before it. The law fills in what the record leaves out.
  std::vector<double> end_without_shifts(double end) {
    Eigen::VectorXd out = sample_;
    for (std::size_t event = next_event_; event < record_.event_times.size() && record_.event_times[event] < end;
         ++event) {
      for (int i = 0; i < model_.named(); ++i) out[i] -= record_.shifts[(event * model_.named()) + i];
    }
    if (!(end > time_)) out = filter_.z;
    if (out.hasNaN()) {
      filter_.begin(time_, end - time_, out, false);
      filter_.add_stretch({time_, end - time_});
      out = out.array().isNaN().select(filter_.solve(out).path.rightCols(1), out);
    }
    return {out.begin(), out.end()};
  }

  /// Puts the aim just beyond the edge of a trigger that makes the next event, or that has stopped the path.
  void aim_at_edge(Mark& aim, bool has_event) {
    const double time = aim.instant.time;
    const double length = time - at_.time;
    for (GapEdge& edge : edges_.all) {
      if (!(length > 0) || !(has_event || model_.triggers[edge.trigger].stop)) continue;
      const GapEdge::View early = edge.view(at_.time, at_.z.data());
      const GapEdge::View late = edge.view(time, aim.z.data());
      if (!late.is_live || (early.is_live && early.distance < 0)) continue;
      // A run finds an edge to well within this share of the way to it.
      const double way = (late.noise * std::sqrt(length)) + std::abs(early.distance - late.distance);
      const bool is_near = late.distance <= (has_event ? 0.02 : 1e-9) * way;
      if (!is_near && (!has_event || !is_unplaced(edge))) continue;
      std::vector<double> z = aim.z;
      edge.place(time, z.data(), 0);
      if (has_event && read_event(outcomes_[edge.trigger], z).causes.empty()) continue;
      if (!is_near && !read_event(jumps_, aim.z).causes.empty()) continue;
      aim.z = std::move(z);
      aim.edge = &edge;
      if (edge.is_rough && !edge.is_wall) aim.ending = has_event ? EdgeFactor::kAtEdge : EdgeFactor::kStoppedSince;
      // The samples show where a smooth motion has stopped, and its speed says when.
      if (!has_event && late.noise == 0 && edge.drift() < 0)
        aim.instant.time = std::min(time, at_.time - (early.distance / edge.drift()));
      return;
    }
  }

  /// Whether the record leaves open how far the next event is from this edge.
  [[nodiscard]] bool is_unplaced(const GapEdge& edge) const {
    const std::vector<double> before = row(record_.before, next_event_, 0);
    return edge.reads_estimate || std::ranges::any_of(before, [](double x) { return std::isnan(x); });
  }

  /// Returns whether triggers have fired on the way.
  bool follow_line(const Mark& aim, bool has_event, double last) {
    const double time = aim.instant.time;
    const bool moves_on = time > at_.time;
    for (int i = 0; i < size_; ++i) at_.z[size_ + i] = moves_on ? (aim.z[i] - at_.z[i]) / (time - at_.time) : 0;
    const auto is_due_by = [&](double until, bool with_walls) {
      at_.z.back() = with_walls ? 1 : 0;
      return evolution_ && evolution_->advance(at_, until);
    };
    bool is_due = (has_walls_ && is_due_by(at_.time, true)) || is_due_by(time, false);
    if (!is_due && moves_on) {
      at_.time = time;
      std::copy(aim.z.begin(), aim.z.end(), at_.z.begin());
      is_due = (aim.edge != nullptr || has_event) && is_due_by(time, true);
    }
    const double slack = std::min(slack_, 1e-3 * usual_gap());
    if (!is_due && has_event && evolution_ && read_event(jumps_, aim.z).causes.empty()) {
      // The record may have rounded the time of a firing.
      is_due = is_due_by(time + slack, false);
      at_.time = is_due ? at_.time : time;
    }
    if (!is_due || (!has_event && aim.edge == nullptr && at_.time >= last)) return false;
    const std::size_t event = next_event_;
    double fired_at = at_.time;
    evolution_->fire(at_, [&](int trigger) {
      const bool is_aimed = aim.edge != nullptr && aim.edge->trigger == trigger && event == next_event_;
      if (is_aimed) std::copy(aim.z.begin(), aim.z.end(), at_.z.begin());
      if (is_aimed) fired_at = time;
      at_.time = fired_at;
      const bool is_now = next_event_time() - fired_at <= slack;
      Mark mark{read_firing(trigger, at_, is_now), {at_.z.begin(), at_.z.begin() + size_}};
      fired_at = std::max(mark.instant.time, fired_at);
      mark.stops = model_.triggers[trigger].stop;
      if (is_aimed) mark.edge = aim.edge, mark.ending = aim.ending;
      // An estimate may have come closer to its edge in the samples than it did between them.
      const auto is_rough_guess = [&](const GapEdge& edge) { return edge.trigger == trigger && edge.reads_estimate; };
      if (mark.instant.causes.empty() && std::ranges::any_of(edges_.all, is_rough_guess)) return;
      add(std::move(mark));
    });
    at_.time = fired_at;
    return true;
  }

  void take_event(Mark mark) {
    const bool is_missed_firing = mark.edge != nullptr && mark.edge->reads_estimate;
    mark.instant = read_event(is_missed_firing ? outcomes_[mark.edge->trigger] : jumps_, mark.z);
    mark.ending = EdgeFactor::kFree;
    mark.stops = at_.is_stopped = is_missed_firing && model_.triggers[mark.edge->trigger].stop;
    ++next_event_;
    require_steady_chances(at_.time, mark.z);
    if (moves(mark.instant)) add(std::move(mark));
  }

  void add(Mark mark) {
    std::vector<double>& shift = mark.instant.shift;
    if (size_ > model_.named()) {
      // For the rest of this gap, the estimates take the change that the last sample's state would have had.
      Eigen::VectorXcd after = complex_state();
      std::vector<double> z = at_.z;
      for (const Mark& earlier : marks_) earlier.instant.act_on(after, model_, true);
      mark.instant.act_on(after, model_, true);
      set_observer(z, after);
      for (int i = model_.named(); i < size_; ++i) shift[i] = z[i] - at_.z[i];
    }
    for (int i = 0; i < size_; ++i) at_.z[i] += shift[i];
    marks_.push_back(std::move(mark));
  }

  /// Up to the sample at `end`, in legs that end at a first passage or a stop.
  void pass(double end) {
    const double instant = 1e-9 * (end - time_);
    for (std::size_t next = 0;;) {
      bool has_stopped = false;
      for (; next < marks_.size() && marks_[next].instant.time <= time_ + instant; ++next) {
        act(marks_[next].instant);
        filter_.z += Eigen::Map<const Eigen::VectorXd>(marks_[next].instant.shift.data(), size_);
        has_stopped |= marks_[next].stops;
      }
      if (has_stopped || !(time_ < end)) return;
      const auto ends_leg = [&](const Mark& mark) {
        return mark.ending != EdgeFactor::kFree || mark.stops || mark.instant.time >= end - instant;
      };
      const std::span<const Mark> rest = std::span(marks_).subspan(next);
      auto last = std::ranges::find_if(rest, ends_leg);
      if (last == rest.end()) {
        cross(end, sample_, rest, nullptr);
        return;
      }
      const Mark& ending = *last;
      while (last != rest.begin() && std::prev(last)->instant.time >= ending.instant.time - instant) --last;
      cross(ending.instant.time, end_of_leg(ending, {last, rest.end()}), {rest.begin(), last}, &ending);
      next += last - rest.begin();
    }
  }

  /// `later` are the instants from its end on. After a stop, the sample stays where those have left it.
  [[nodiscard]] Eigen::VectorXd end_of_leg(const Mark& ending, std::span<const Mark> later) const {
    Eigen::VectorXd z = ending.stops && ending.edge == nullptr
                            ? sample_
                            : Eigen::VectorXd(Eigen::Map<const Eigen::VectorXd>(later.front().z.data(), size_));
    for (const Mark& mark : ending.stops&& ending.edge == nullptr ? later : later.first(0))
      z -= Eigen::Map<const Eigen::VectorXd>(mark.instant.shift.data(), size_);
    return sample_.array().isNaN().select(sample_, z);
  }

  void cross(double end, const Eigen::VectorXd& to, std::span<const Mark> inside, const Mark* ending) {
    filter_.begin(time_, end - time_, to, inside.empty());
    shifts_.clear();
    double start = time_;
    for (std::size_t k = 0; k <= inside.size(); ++k) {
      const double stop = k < inside.size() ? inside[k].instant.time : end;
      if (stop > start) filter_.add_stretch({start, stop - start, shifts_.empty() ? nullptr : &shifts_.back()});
      if (k == inside.size()) break;
      if (stop > start) shifts_.emplace_back(size_);
      for (int i = 0; i < size_; ++i) shifts_.back()[i] += inside[k].instant.shift[i];
      start = std::max(start, stop);
    }

    const Bridge& bridge = filter_.solve(to);
    firsts_.assign(1, 0);
    for (const Mark& mark : inside) {
      const auto first = std::ranges::lower_bound(filter_.pieces, mark.instant.time, {}, &GapPiece::start);
      firsts_.push_back(first - filter_.pieces.begin());
    }
    firsts_.push_back(filter_.pieces.size());
    double gain = bridge.log_density();
    bool is_smooth = inside.empty();
    for (std::size_t k = 0; k <= inside.size(); ++k) {
      if (firsts_[k] < firsts_[k + 1]) {
        gain += inside.empty() ? filter_.transport(bridge) : map_.split(firsts_[k], firsts_[k + 1], filter_.state);
        if (!edges_.all.empty()) is_smooth &= weigh_edges(bridge, k, k == inside.size() ? ending : nullptr, to, gain);
      }
      if (k < inside.size()) act(inside[k].instant);
    }
    if (gain == -kInfinity) throw ImpossibleRecord(text("the model gives the record no chance at t = ", end));
    if (!std::isfinite(gain)) {
      throw InputError(
          text("the model is not finite along the record, or the record's times are far too far apart, at t = ", end));
    }
    out_.log_likelihood += gain;
    filter_.end(bridge, to, is_smooth);
    time_ = end;
    for (int i = model_.named(); i < size_; ++i)
      filter_.z[i] = filter_.state[model_.observer.coordinates[i - model_.named()]];
  }

  /// Adds their factors on one stretch to `gain`. Returns whether they have left the state alone.
  bool weigh_edges(const Bridge& bridge, std::size_t stretch, const Mark* ending, const Eigen::VectorXd& to,
                   double& gain) {
    const GapPiece& first = filter_.pieces[firsts_[stretch]];
    const GapPiece& last = filter_.pieces[firsts_[stretch + 1] - 1];
    const auto node = [&](std::size_t k) { return bridge.path.col(static_cast<Eigen::Index>(k)).data(); };
    const double* const from = stretch == 0 ? filter_.z.data() : node(3 * firsts_[stretch]);
    // A sample on a wall must not end up inside it by rounding.
    const bool is_sample = stretch + 2 == firsts_.size() && !to.hasNaN();
    const double* const until = is_sample ? to.data() : node((3 * firsts_[stretch + 1]) - 1);
    std::vector<EdgeFactor> near;
    bool is_alone = true;
    for (GapEdge& edge : edges_.all) {
      if (!edge.is_rough) continue;
      const EdgeFactor::Ending how = ending != nullptr && ending->edge == &edge ? ending->ending : EdgeFactor::kFree;
      EdgeFactor factor(edge, first.start, last.start + last.length - first.start, from, until, bridge, how);
      if (factor.touched == 0) continue;
      // The sample is on the edge of a trigger that stops, or an event has been seen there.
      if (how == EdgeFactor::kFree && factor.touched == 1 && !edge.is_wall &&
          (ending != nullptr || stretch + 2 < firsts_.size()))
        continue;
      gain += factor.log_factor;
      filter_.note_error(factor.error);
      // The other variables have had their noise for an unknown time.
      if (how == EdgeFactor::kStoppedSince && bridge.rows.size() > 1) filter_.note_error(0.5);
      for (const EdgeFactor& other : near)
        filter_.note_error(factor.touched * other.touched * factor.normal.dot(other.normal));
      if (edge.changes_state && (edge.is_wall || !edge.leaves_mark())) {
        unseen_firings_ += factor.touched;
        filter_.note_error(factor.touched);
      }
      if (factor.centre.size() > 0 && factor.touched > 1e-9)
        gain += map_.tilt(factor.centre, factor.spread, filter_.state);
      is_alone &= factor.centre.size() == 0;
      near.push_back(std::move(factor));
    }
    return is_alone;
  }

  void act(const Instant& instant) {
    complex_state();
    out_.log_likelihood += instant.act_on(state_, model_, !keeps_states_);
    filter_.state = map_.to_real(state_);
    filter_.disturb();
  }

  double time_;
  Eigen::VectorXcd state_;  ///< as the events and the reports need it
  GapMap map_;
  GapFilter filter_;
  GapEdges edges_;
  Eigen::VectorXd sample_;  ///< at the end of the gap
  Waypoint at_;             ///< on the straight lines
  std::vector<Mark> marks_;
  std::vector<std::size_t> firsts_;  ///< the first piece of each stretch between the instants
  std::deque<std::vector<double>> shifts_;
  bool has_walls_ = false;
  double unseen_firings_ = 0;  ///< the expected number, of triggers that change the state
};

}  // namespace cqtraj::detail
