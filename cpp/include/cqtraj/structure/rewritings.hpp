// Rewrites expressions so that neither their switches nor their bounds depend on how the user wrote them.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/expr/calculus.hpp"

namespace cqtraj::detail {

/// With x / |x| written as the sign that it is.
inline std::vector<Expr> with_signs(const std::vector<Expr>& expressions) {
  return rewritten(expressions, [](const Expr& e, const std::vector<Expr>& arguments) {
    Expr same = with_arguments(e, arguments);
    for (int side = 0; side < 2 && same.op() == Op::kDiv; ++side) {
      const auto [size_factor, size] = split_factor(same[side]);
      const auto [factor, other] = split_factor(same[1 - side]);
      const bool is_root = size.op() == Op::kSqrt && size[0].op() == Op::kMul && size[0][0].same_as(size[0][1]);
      if (size.op() != Op::kAbs && !is_root) continue;
      const Expr x = is_root ? size[0][0] : size[0];
      Expr scaled_sign = (side == 1 ? factor / size_factor : size_factor / factor) * sign(x);
      if (other.same_as(x)) return scaled_sign;
      for (int i = 0; i < 2 && side == 1 && other.op() == Op::kMul; ++i) {
        if (other[i].same_as(x)) return other[1 - i] * scaled_sign;
      }
    }
    return same;
  });
}

/// The expressions with each product of many varying factors marked as such.
inline std::vector<Expr> with_high_powers_marked(const std::vector<Expr>& expressions) {
  // Up to this degree, a peak is no narrower than a third of what the windows of its factors allow.
  constexpr int kHighDegree = 8;
  ByFingerprint<int> degrees;
  return rewritten(expressions, [&](const Expr& e, const std::vector<Expr>& arguments) {
    int degree = e.uses(kUsesTime | kUsesVariable) ? 1 : 0;
    const auto of = [&](int i) { return degrees.at(e[i].fingerprint()); };
    if (e.op() == Op::kAdd || e.op() == Op::kSub) degree = std::max(of(0), of(1));
    if (e.op() == Op::kMul || e.op() == Op::kDiv) degree = std::min(of(0) + of(1), kHighDegree);
    degrees.emplace(e.fingerprint(), degree);
    const Expr same = with_arguments(e, arguments);
    const bool is_high = e.op() == Op::kMul && degree == kHighDegree && of(0) > 0 && of(1) > 0;
    return is_high ? Expr::make(Op::kHighPower, {same}) : same;
  });
}

/// The expressions with each quadratic in one leaf written about its vertex. Bounds over a wide range are then tight,
/// where those of x² - 2ax + a² would be too wide by 4a times that range.
inline std::vector<Expr> with_squares_completed(const std::vector<Expr>& expressions) {
  struct Quadratic {
    Expr leaf;
    std::array<double, 5> of_power;
  };
  ByFingerprint<Quadratic> known;
  return rewritten(expressions, [&](const Expr& e, const std::vector<Expr>& arguments) {
    if (e.is_constant()) known.insert({e.fingerprint(), {0, {e.value()}}});
    if (e.op() == Op::kVariable || e.op() == Op::kTime) known.insert({e.fingerprint(), {e, {0, 1}}});
    const bool is_sum = e.op() == Op::kAdd || e.op() == Op::kSub;
    const bool is_scaled = e.op() == Op::kDiv && e[1].is_constant();
    if (!(is_sum || is_scaled || e.op() == Op::kMul) || !known.contains(e[0].fingerprint()) ||
        !known.contains(e[1].fingerprint())) {
      return with_arguments(e, arguments);
    }
    const Quadratic a = known.at(e[0].fingerprint());
    const Quadratic b = is_scaled ? Quadratic{0, {1 / e[1].value()}} : known.at(e[1].fingerprint());
    Quadratic out{a.leaf.is(0) ? b.leaf : a.leaf, {}};
    std::array<double, 5>& c = out.of_power;
    for (int i = 0; i < 3; ++i) {
      if (is_sum) c.at(i) = a.of_power.at(i) + (e.op() == Op::kAdd ? 1 : -1) * b.of_power.at(i);
      for (int j = 0; j < 3 && !is_sum; ++j) c.at(i + j) += a.of_power.at(i) * b.of_power.at(j);
    }
    if (c[3] != 0 || c[4] != 0 || !(b.leaf.is(0) || b.leaf.same_as(out.leaf))) return with_arguments(e, arguments);
    known.insert({e.fingerprint(), out});
    if (!is_sum || c[2] == 0) return with_arguments(e, arguments);
    const double vertex = -c[1] / (2 * c[2]);
    const Expr distance = out.leaf - vertex;
    return (c[2] * (distance * distance)) + (c[0] + (c[1] * vertex / 2));
  });
}

/// The form in which every solver takes bounds on functions.
inline std::vector<Expr> for_bounds(const std::vector<Expr>& expressions) {
  return with_high_powers_marked(with_squares_completed(with_signs(expressions)));
}

}  // namespace cqtraj::detail
