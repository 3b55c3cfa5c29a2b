// Finds the instants within a gap of a noisy record: its events, and the firings of triggers. The conditions of the
// triggers are followed along straight lines through the points that the record gives. Those lines only place the
// instants. The likelihood is a density of the samples and of the events' times, and for a first passage of its place.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/filter/walk.hpp"

namespace cqtraj::detail {

class MarkingWalk : public Walk {
 protected:
  using Walk::Walk;

  /// The instants from now up to the sample at `end`. One at its very time belongs to the next gap. `goal` is where z
  /// would end without their shifts.
  std::vector<Mark> gather(double end, Point goal) {
    const double last = end > time_ ? end - (1e-9 * (end - time_)) : kInfinity;
    marks_.clear();
    now_ = time_;
    here_ = z_;
    while (!is_stopped_) {
      const bool has_event = next_event_time() < (end > time_ ? end : kInfinity);
      Mark aim{{has_event ? next_event_time() : end, {}, {}, {}}, here_};
      const double share = end > now_ ? (aim.instant.time - now_) / (end - now_) : 0;
      for (int i = 0; i < size_; ++i) aim.z[i] += share * (goal[i] - here_[i]);
      if (has_event) aim.z = completed(point_before_event(), aim.z);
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
    return std::move(marks_);
  }

 private:
  /// Puts the aim just beyond the edge of a trigger that makes the next event, or that has stopped the path.
  void aim_at_edge(Mark& aim, bool has_event) {
    const double time = aim.instant.time;
    const double length = time - now_;
    for (GapEdge& edge : tools_.edges.all) {
      if (!(length > 0) || edge.is_seam || !(has_event || model_.triggers[edge.trigger].stop)) continue;
      const GapEdge::View early = edge.view(now_, here_.data());
      const GapEdge::View late = edge.view(time, aim.z.data());
      if (!late.is_live() || (early.is_live() && early.distance < 0)) continue;
      // A run finds an edge to well within this share of the way to it.
      const double way = (late.noise * std::sqrt(length)) + std::abs(early.distance - late.distance);
      const bool is_near = late.distance <= (has_event ? 0.02 : 1e-9) * way;
      if (!is_near && (!has_event || !is_unplaced(edge))) continue;
      Point z = aim.z;
      edge.place(time, z.data(), 0);
      if (has_event && read_event(model_.triggers[edge.trigger].jumps, z).causes.empty()) continue;
      if (!is_near && !read_event(model_.jumps, aim.z).causes.empty()) continue;
      aim.z = std::move(z);
      aim.edge = &edge;
      if (edge.is_noise_driven && !edge.is_wall) aim.ending = has_event ? Ending::kAtEdge : Ending::kStoppedSince;
      // The samples show where a smooth motion has stopped, and its speed says when.
      if (!has_event && late.noise == 0 && edge.drift() < 0)
        aim.instant.time = std::min(time, now_ - (early.distance / edge.drift()));
      return;
    }
  }

  /// Whether the record leaves open how far the next event is from this edge.
  [[nodiscard]] bool is_unplaced(const GapEdge& edge) const {
    const auto before = record_.before.subspan(next_event_ * model_.named(), model_.named());
    return edge.reads_estimate || std::ranges::any_of(before, [](double x) { return std::isnan(x); });
  }

  /// Moves along the straight line to a point. Returns true, where it has got to, if a trigger turns on the way.
  bool advance(double time, const Point& z) {
    static constexpr std::array<double, 2> kEnds = {0, 1};
    Numbers ends = here_;
    append(ends, z);
    const PolynomialPath line({now_, time - now_}, kEnds, ends);
    const std::optional<double> offset = tools_.triggers.first_turn(line, armed_);
    const bool is_inside = offset && *offset < time - now_;
    here_ = is_inside ? line.at(*offset) : z;
    now_ = is_inside ? now_ + *offset : time;
    return offset.has_value();
  }

  /// Returns whether triggers have fired on the way.
  bool follow_line(const Mark& aim, bool has_event, double last) {
    const double time = aim.instant.time;
    const double slack = std::min(
        slack_, 1e-3 * (record_.times.back() - record_.times.front()) / static_cast<double>(record_.times.size()));
    // A wall counts only at the points that the record gives.
    bool with_walls = true;
    const auto is_due = [&] { return !tools_.triggers.due(now_, here_, armed_, with_walls).empty(); };
    bool has_turned = is_due();
    if (!has_turned && time > now_) {
      with_walls = false;
      while (!has_turned && time > now_) has_turned = advance(time, aim.z) && is_due();
      with_walls = !has_turned && (aim.edge != nullptr || has_event);
      has_turned = has_turned || (with_walls && is_due());
    }
    if (!has_turned && has_event && !armed_.empty() && read_event(model_.jumps, aim.z).causes.empty()) {
      // The record may have rounded the time of a firing.
      with_walls = false;
      has_turned = advance(time + slack, Point(here_)) && is_due();
      now_ = has_turned ? now_ : time;
    }
    if (!has_turned || (!has_event && aim.edge == nullptr && now_ >= last)) return false;
    const std::size_t event = next_event_;
    tools_.triggers.fire(now_, here_, armed_, with_walls, [&](int trigger) {
      const bool is_aimed = aim.edge != nullptr && aim.edge->trigger == trigger && event == next_event_;
      if (is_aimed) here_ = aim.z, now_ = time;
      Mark mark{read_firing(trigger, now_, here_, next_event_time() - now_ <= slack), here_};
      now_ = std::max(mark.instant.time, now_);
      mark.stops = model_.triggers[trigger].stop;
      if (is_aimed) mark.edge = aim.edge, mark.ending = aim.ending;
      // An estimate may have come closer to its edge in the samples than it did between them.
      const auto is_rough_guess = [&](const GapEdge& edge) { return edge.trigger == trigger && edge.reads_estimate; };
      if (mark.instant.causes.empty() && std::ranges::any_of(tools_.edges.all, is_rough_guess)) return false;
      add(std::move(mark));
      return is_stopped_;
    });
    return true;
  }

  void take_event(Mark mark) {
    const bool is_missed_firing = mark.edge != nullptr && mark.edge->reads_estimate;
    mark.instant = read_event(is_missed_firing ? model_.triggers[mark.edge->trigger].jumps : model_.jumps, mark.z);
    for (const GapEdge& edge : tools_.edges.all) {
      if (edge.is_seam && mark.instant.causes.empty())
        mark.instant = read_event(model_.triggers[edge.trigger].jumps, mark.z);
    }
    mark.ending = Ending::kFree;
    mark.stops = is_missed_firing && model_.triggers[mark.edge->trigger].stop;
    ++next_event_;
    require_steady_chances(now_, mark.z);
    if (moves(mark.instant)) add(std::move(mark));
  }

  void add(Mark mark) {
    if (mark.instant.causes.empty()) refuse(mark.instant, model_);
    is_stopped_ |= mark.stops;
    Point& shift = mark.instant.shift;
    if (size_ > model_.named()) {
      // For the rest of this gap, the estimates take the change that the last sample's state would have had.
      ScaledVector after = state();
      for (const Mark& earlier : marks_) tools_.jump_maps.apply(earlier.instant, earlier.z, after);
      tools_.jump_maps.apply(mark.instant, mark.z, after);
      Point z = here_;
      if (std::isfinite(after.log_scale)) set_observer(z, after.x);
      for (int i = model_.named(); i < size_; ++i) shift[i] = z[i] - here_[i];
    }
    for (int i = 0; i < size_; ++i) here_[i] += shift[i];
    marks_.push_back(std::move(mark));
  }

  double now_ = 0;
  Point here_;  ///< on the lines, at that time
  std::vector<Mark> marks_;
};

}  // namespace cqtraj::detail
