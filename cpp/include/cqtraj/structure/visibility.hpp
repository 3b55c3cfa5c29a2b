// What the classical record shows of each channel, and whether that fixes the ket.
#pragma once

#include <algorithm>
#include <numbers>
#include <optional>
#include <string>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/model/spot_check.hpp"
#include "cqtraj/structure/closed_form.hpp"

namespace cqtraj::detail {

/// Whether one of them has a branch that depends on `what`. One that has none is zero everywhere, or nearly nowhere.
inline bool branches_on(const std::vector<Expr>& expressions, unsigned what) {
  return std::ranges::any_of(subexpressions(expressions), [what](const Expr& e) {
    return e.op() != Op::kAbs && (e.op() == Op::kTable ? e : switch_of(e)).uses(what);
  });
}

/// The shift, or for a flow without a closed form its first order, which tells two flows apart just as well.
inline SparseVector apparent_shift(const Move& move) {
  if (const std::optional<SparseVector> shift = closed_shift(move)) return *shift;
  SparseVector out = move.change;
  for (auto& [variable, velocity] : out) velocity = velocity * *move.duration;
  return out;
}

/// 1 where a channel's jumps leave z as it is, and 0 elsewhere. Nothing if its draws decide that.
inline std::optional<Expr> unseen_share(const Move& move) {
  Expr stays = move.stays();
  if (!stays.uses(kUsesExtra)) return stays;
  if (branches_on(values_of(apparent_shift(move)), kUsesExtra)) return std::nullopt;
  return rewritten({stays}, [](const Expr& e, const std::vector<Expr>& arguments) {
    // Any number that no formula singles out.
    return e.op() == Op::kExtra ? Expr(std::numbers::egamma / (1 + e.index())) : with_arguments(e, arguments);
  })[0];
}

/// The density of a move's shift at `shift`, if it moves one variable by a linear function of one draw.
inline std::optional<Expr> density_of_shift(const Move& move, const Expr& shift) {
  const SparseVector own = apparent_shift(move);
  if (move.draws.size() != 1 || own.size() != 1) return std::nullopt;
  const Expr formula = rewritten(values_of(own), [](const Expr& e, const std::vector<Expr>& arguments) {
    return e.op() == Op::kExtra ? Expr::variable(-1) : with_arguments(e, arguments);
  })[0];
  const Expr slope = derivative(formula, -1);
  if (!Motion{{{-1, 1}}, 0}.conserves({slope})) return std::nullopt;
  const Expr u = (shift - substituted({formula}, {{-1, 0}})[0]) / slope;
  if (move.draws[0] == Draw::kNormal) return exp(-0.5 * u * u) / (std::sqrt(2 * std::numbers::pi) * abs(slope));
  return where(u >= 0, move.draws[0] == Draw::kUniform ? u <= 1 : exp(-u), 0) / abs(slope);
}

/// How likely `other` is to make the shift that `made` has made, relative to `made` itself. Nothing if that has no
/// formula.
inline std::optional<Expr> relative_likelihood(const Move& made, const Move& other) {
  const SparseVector a = apparent_shift(made);
  const SparseVector b = apparent_shift(other);
  SparseVector either = a;
  either.insert(b.begin(), b.end());
  Expr alike = 1;
  for (const auto& [variable, unused] : either) {
    const Expr x = component(a, variable);
    const Expr y = component(b, variable);
    // Two ways to write one shift differ by their rounding.
    if (!x.same_as(y)) alike = alike * (abs(x - y) <= 1e-9 * (abs(x) + abs(y)));
  }
  if (alike.is(0) || (made.draws == other.draws && (alike.is(1) || made.draws.empty()))) return alike;
  if (branches_on(values_of(a), kUsesExtra) || branches_on(values_of(b), kUsesExtra)) return std::nullopt;
  for (const auto& [variable, unused] : either) {
    if (component(a, variable).uses(kUsesExtra) != component(b, variable).uses(kUsesExtra)) return 0;
  }
  if (either.size() != 1) return std::nullopt;
  const std::optional<Expr> own = density_of_shift(made, a.begin()->second);
  const std::optional<Expr> rival = density_of_shift(other, a.begin()->second);
  return own && rival ? std::optional(*rival / *own) : std::nullopt;
}

/// Whether two operators leave the same state.
inline bool act_alike(const OperatorSum& a, const OperatorSum& b) {
  if (a.empty() || b.empty() || (a.all_of(is_uniform) && b.all_of(is_uniform))) return true;
  if (a.parts().size() != b.parts().size()) return false;
  const Complex factor = a.parts()[0].matrix.valuePtr()[0] / b.parts()[0].matrix.valuePtr()[0];
  return std::ranges::equal(a.parts(), b.parts(), [&](const OperatorSum::Part& x, const OperatorSum::Part& y) {
    return (a.parts().size() == 1 || x.coefficient.same_as(y.coefficient)) &&
           largest_entry(combine(1, x.matrix, -factor, y.matrix)) <= 1e-12 * largest_entry(x.matrix);
  });
}

/// The projector on the combinations of the monitors' records that z shows, which the rows of the gains span.
inline std::vector<SparseVector> shown_records(const Model& model) {
  std::map<int, SparseVector> rows;
  for (int m = 0; m < std::ssize(model.monitors); ++m) {
    for (const auto& [variable, gain] : model.monitors[m].gain) {
      if (variable < model.named()) rows[variable][m] = gain;
    }
  }
  std::vector<SparseVector> projector(model.monitors.size());
  for (auto& [variable, row] : rows) {
    const bool can_vanish = branches_on(values_of(row), kUsesTime | kUsesVariable);
    if (row.size() == 1) row.begin()->second = can_vanish ? 1 - equal(row.begin()->second, 0) : 1;
    SparseVector rest = row;
    Expr whole;
    Expr square;
    for (const auto& [m, gain] : row) {
      whole += gain * gain;
      for (const auto& [n, share] : projector[m]) add_to(rest, n, -share * gain);
    }
    for (const auto& [m, gain] : rest) square += gain * gain;
    const Expr is_new = square > 1e-20 * whole;
    const bool varies = branches_on(values_of(rest), kUsesTime | kUsesVariable);
    if (!varies && spot_check({is_new, 0}, model.inputs()) != SpotCheck::kDiffers) continue;
    const Expr inverse = varies ? where(is_new, 1 / square, 0) : 1 / square;
    for (const auto& [m, left] : rest) {
      for (const auto& [n, right] : rest) add_to(projector[m], n, left * right * inverse);
    }
  }
  return projector;
}

/// Looks for a reason why the record does not fix the ket of a pure start.
class HiddenSearch {
 public:
  /// A `strict` search takes all that it cannot rule out. Another takes what holds in a good part of phase space.
  HiddenSearch(const Model& model, bool strict) : model_(model), is_strict_(strict) {}

  [[nodiscard]] std::optional<std::string> anywhere() const {
    if (std::optional<std::string> found = in_monitors()) return found;
    if (std::optional<std::string> found = in_unseen_jumps()) return found;
    std::optional<std::string> found = among(model_.jumps);
    for (const TriggerChannel& trigger : model_.triggers) found = found ? found : among(trigger.jumps);
    return found;
  }

  [[nodiscard]] std::optional<std::string> in_unseen_jumps() const {
    for (const JumpChannel& jump : model_.jumps) {
      if (!jump.op.all_of(is_uniform) && !jump.rate.is(0) && can_be_positive(unseen_share(jump.move).value_or(1)))
        return text("channels[", jump.source, "] can jump without moving z");
    }
    return std::nullopt;
  }

  [[nodiscard]] std::optional<std::string> in_monitors() const {
    const std::vector<SparseVector> shown = shown_records(model_);
    for (std::size_t m = 0; m < shown.size(); ++m) {
      const MonitorChannel& own = model_.monitors[m];
      OperatorSum lost = own.op;
      double scale = 0;
      for (const auto& [n, share] : shown[m]) {
        lost.add(-std::sqrt(own.efficiency * model_.monitors[n].efficiency) * share, model_.monitors[n].op);
        for (const auto& part : model_.monitors[n].op.parts()) scale = std::max(scale, largest_entry(part.matrix));
      }
      for (const auto& [coefficient, matrix] : lost.parts()) {
        if (!is_uniform(matrix) && can_be_positive(abs(coefficient) * largest_entry(matrix) > 1e-9 * scale))
          return text("z shows only a part of what channels[", own.source, "] measures");
      }
    }
    return std::nullopt;
  }

 private:
  [[nodiscard]] std::optional<std::string> among(const std::vector<JumpChannel>& jumps) const {
    for (std::size_t a = 0; a < jumps.size(); ++a) {
      for (std::size_t b = 0; b < a; ++b) {
        if (jumps[a].rate.is(0) || jumps[b].rate.is(0) || act_alike(jumps[a].op, jumps[b].op) ||
            !can_be_positive(relative_likelihood(jumps[a].move, jumps[b].move).value_or(1))) {
          continue;
        }
        return text("jumps of channels[", jumps[b].source, "] and channels[", jumps[a].source, "] move z alike");
      }
    }
    return std::nullopt;
  }

  [[nodiscard]] bool can_be_positive(const Expr& e) const {
    if (e.is_constant() || is_strict_ || e.uses(kUsesExtra)) return !e.is(0);
    const std::vector<std::vector<double>> points = spot_check_points(model_.inputs());
    const auto holds = [&](const std::vector<double>& at) {
      return evaluate({e}, at[0], std::span(at).subspan(1))[0] > 0;
    };
    // A quarter of the points are so far out, or so close to zero, that rounding decides.
    return 4 * std::ranges::count_if(points, holds) > std::ssize(points);
  }

  const Model& model_;
  bool is_strict_;
};

}  // namespace cqtraj::detail
