// Keeps a step from passing over a narrow feature in z, such as a beam that a free particle crosses.
#pragma once

#include <cstdint>
#include <unordered_set>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

inline Expr edge_of(const Expr& e) { return e.op() == Op::kWhere || e.op() == Op::kTable ? 0 : switch_of(e); }

/// Whether argument i of e can turn a small range of values into a bump or a step.
inline bool localises(const Expr& e, int i) {
  if (e.op() == Op::kDiv) return i == 1;
  if (e.op() == Op::kPow) return i == 0;
  return e.op() == Op::kExp || e.op() == Op::kTanh || e.op() == Op::kCosh || e.op() == Op::kAtan ||
         e.op() == Op::kTable || !edge_of(e).is(0);
}

/// What e divides by, or 1.
inline Expr pole_of(const Expr& e) {
  if (e.op() == Op::kPow && !(e[1].is_constant() && e[1].value() > 0)) return e[0];
  return e.op() == Op::kDiv ? e[1] : 1;
}

/// Ending a step at the centre of a barrier is not enough, because its force vanishes there.
/// So a step may cross only part of the range in which a function's argument matters.
inline Guard travel_guard(const Expr& e) {
  const auto within = [&](double low, double high, double reach) {
    return Guard{Guard::kTravel, min(max(e[0], low), high), reach};
  };
  if (e.op() == Op::kTable)
    return within(e.table()->domain().first, e.table()->domain().second, e.table()->feature_width());
  if (e.op() == Op::kExp) return within(-30, 30, 4);
  if (e.op() == Op::kTanh || e.op() == Op::kCosh) return within(-20, 20, 2);
  const Expr divisor = e.op() == Op::kAtan ? 1 + (e[0] * e[0]) : pole_of(e);
  // An exponential in a divisor has a guard of its own.
  return {Guard::kTravel, grows_exponentially(divisor) ? 0 : log(abs(divisor)), 2};
}

/// The places where the expressions switch branches, and the centres of their bumps and slopes.
inline std::vector<Guard> find_guards(const std::vector<Expr>& expressions) {
  std::vector<Guard> guards;
  ByFingerprint<std::size_t> places;
  Fingerprints localised;
  const auto guard_sign = [&](const Expr& e, Guard::Kind kind = Guard::kCentre) {
    const Expr value = split_factor(e).rest;
    if (!value.uses(kUsesVariable)) return;
    const auto [place, is_new] = places.emplace(value.fingerprint(), guards.size());
    if (is_new) guards.push_back({kind, value});
    if (kind == Guard::kEdge) guards[place->second].kind = kind;
  };
  const std::vector<Expr> order = subexpressions(expressions);
  for (auto next = order.rbegin(); next != order.rend(); ++next) {
    const Expr& e = *next;
    if (!e.uses(kUsesVariable)) continue;
    const bool inside = localised.contains(e.fingerprint());
    for (int i = 0; i < e.arity(); ++i) {
      if (inside || localises(e, i)) localised.insert(e[i].fingerprint());
    }
    const bool is_kink = e.op() == Op::kAbs || e.op() == Op::kMin || e.op() == Op::kMax;
    guard_sign(edge_of(e), is_kink ? Guard::kCentre : Guard::kEdge);
    const bool is_square = e.op() == Op::kMul && e[0].same_as(e[1]);
    const bool is_slope =
        e.op() == Op::kTanh || e.op() == Op::kAtan || (inside && (e.op() == Op::kExp || e.op() == Op::kCosh));
    if ((inside && is_square) || is_slope) guard_sign(e[0]);
    for (const double step : e.op() == Op::kTable ? e.table()->steps() : std::vector<double>())
      guard_sign(e[0] - step, Guard::kEdge);
    if (const Expr pole = pole_of(e); pole.uses(kUsesVariable)) guard_sign(pole);
    // A wave inside a localising function is a comb, and a step must not skip a whole tooth.
    const bool is_comb = inside && (e.op() == Op::kSin || e.op() == Op::kCos);
    if (is_comb) guard_sign(e.op() == Op::kSin ? cos(e[0]) : sin(e[0]));
    const Guard travel = is_comb ? Guard{Guard::kTravel, e[0], 1} : travel_guard(e);
    if (travel.value.uses(kUsesVariable)) guards.push_back(travel);
  }
  for (Guard& guard : guards) {
    for (const Expr& part : subexpressions({guard.value})) {
      if (part.op() == Op::kVariable) guard.variables.push_back(part.index());
    }
  }
  return guards;
}

}  // namespace cqtraj::detail
