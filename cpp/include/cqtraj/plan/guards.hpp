// Keeps a step from passing over a narrow feature in z, such as a beam that a free particle crosses.
#pragma once

#include <cstdint>
#include <unordered_set>
#include <vector>

#include "cqtraj/expr/calculus.hpp"

namespace cqtraj::detail {

struct Guard {
  enum Kind : std::uint8_t {
    kEdge,    ///< a discontinuity where the value changes sign: it is crossed in one tiny step
    kCentre,  ///< the middle of a feature, where the value changes sign: a step ends there
    kTravel   ///< the value may change by at most `reach` in one step
  };

  Kind kind;
  Expr value;
  double reach = 0;
};

/// Whether argument i of e can turn a small range of values into a bump or a step.
inline bool localises(const Expr& e, int i) {
  if (e.op() == Op::kDiv) return i == 1;
  if (e.op() == Op::kPow) return i == 0;
  return e.op() == Op::kExp || e.op() == Op::kTanh || e.op() == Op::kCosh || e.op() == Op::kAtan ||
         e.op() == Op::kTable || !switch_of(e).is(0);
}

/// The places where the expressions switch branches, and the centres of their bumps and slopes.
inline std::vector<Guard> find_guards(const std::vector<Expr>& expressions) {
  std::vector<Guard> guards;
  ByFingerprint<std::size_t> places;
  std::unordered_set<Fingerprint, Fingerprint::Hash> localised;
  const auto guard_sign = [&](const Expr& e, Guard::Kind kind = Guard::kCentre) {
    const Expr value = split_factor(e).rest;
    if (!value.uses(kUsesVariable)) return;
    const auto [place, is_new] = places.emplace(value.print(), guards.size());
    if (is_new) guards.push_back({kind, value});
    if (kind == Guard::kEdge) guards[place->second].kind = kind;
  };
  const std::vector<Expr> order = subexpressions(expressions);
  for (auto next = order.rbegin(); next != order.rend(); ++next) {
    const Expr& e = *next;
    if (!e.uses(kUsesVariable)) continue;
    const bool inside = localised.contains(e.print());
    for (int i = 0; i < e.arity(); ++i) {
      if (inside || localises(e, i)) localised.insert(e[i].print());
    }
    const bool is_kink = e.op() == Op::kAbs || e.op() == Op::kMin || e.op() == Op::kMax;
    guard_sign(switch_of(e), is_kink ? Guard::kCentre : Guard::kEdge);
    const bool is_square = e.op() == Op::kMul && e[0].same_as(e[1]);
    const bool is_slope =
        e.op() == Op::kTanh || e.op() == Op::kAtan || (inside && (e.op() == Op::kExp || e.op() == Op::kCosh));
    if ((inside && is_square) || is_slope) guard_sign(e[0]);
    if (e.op() == Op::kTable) {
      const auto [first, last] = e.table()->domain();
      guards.push_back({Guard::kTravel, min(max(e[0], first), last), e.table()->feature_width()});
    }
    // A wave inside a localising function is a comb, and a step must not skip a whole tooth.
    if (inside && (e.op() == Op::kSin || e.op() == Op::kCos)) {
      guards.push_back({Guard::kTravel, e[0], 1});
      guard_sign(e.op() == Op::kSin ? cos(e[0]) : sin(e[0]));
    }
  }
  return guards;
}

}  // namespace cqtraj::detail
