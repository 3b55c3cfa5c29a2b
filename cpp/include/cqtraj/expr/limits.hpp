// Limits of expressions, from their asymptotic series along four rays. All rays that have a limit must agree on it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <vector>

#include "cqtraj/expr/asymptotic.hpp"
#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/limit_finder.hpp"
#include "cqtraj/expr/parameters.hpp"

namespace cqtraj::detail {

class SeriesLimitFinder final : public LimitFinder {
 public:
  explicit SeriesLimitFinder(const Expr& root) {
    ByFingerprint<int> places;
    int inputs = 0;
    for (const Expr& e : subexpressions({root})) {
      Part part{.e = e, .input = e.arity() == 0 && !e.is_constant() ? inputs++ : -1};
      part.has_table = e.op() == Op::kTable;
      for (int i = 0; i < e.arity(); ++i) {
        part.arguments.at(i) = places.at(e[i].fingerprint());
        part.has_table |= parts_[part.arguments.at(i)].has_table;
      }
      places.emplace(e.fingerprint(), static_cast<int>(parts_.size()));
      parts_.push_back(part);
    }
  }

  /// Evaluates from the leaves up. A subexpression that comes out as NaN takes its limit, if it has one. Each value is
  /// cached for as long as that subexpression's own inputs stay the same.
  double at(std::span<const double> inputs) override {
    for (Part& part : parts_) {
      if (part.e.arity() == 0) {
        const double value = part.input < 0 ? part.e.value() : inputs[part.input];
        part.is_new = !(value == part.value);
        part.value = value;
        continue;
      }
      std::array<double, 3> values{};
      part.is_new = part.is_singular = false;
      for (int i = 0; i < part.e.arity(); ++i) {
        const Part& argument = parts_[part.arguments.at(i)];
        values.at(i) = argument.value;
        part.is_new |= argument.is_new;
        part.is_singular |= argument.is_singular;
      }
      part.is_singular |= can_be_singular(part.e) && values.at(part.e.op() == Op::kDiv ? 1 : 0) == 0;
      if (!part.is_new) continue;
      part.value = fold(part.e.op(), values, part.e.table().get());
      if (std::isnan(part.value) && part.is_singular) part.value = limit_of(part);
      // A tabulated V(r) never has a slope of exactly zero at r = 0, and yet the force there vanishes by symmetry.
      if (std::isnan(part.value) && part.is_singular && part.has_table && is_odd(part)) part.value = 0;
    }
    return parts_.back().value;
  }

 private:
  struct Part {
    Expr e;
    int input = -1;
    std::array<int, 3> arguments = {};
    double value = kNaN;
    bool is_new = true;
    bool has_table = false;
    bool is_singular = false;            ///< whether it contains a division by zero, or a logarithm or power of zero
    std::vector<Expr> derivatives = {};  ///< the derivatives of its operation, as far as they have been needed
  };

  double limit_of(Part& part) {
    double found = kNaN;
    for (int ray = 0; ray < 4; ++ray) {
      ByFingerprint<Asymptotic> known;
      const Asymptotic series = along(ray, part, known);
      if (series.is_undefined()) continue;
      const double limit = series.limit();
      // Limits that agree to nine digits differ only by the rounding of their series.
      if (!std::isfinite(limit) || std::abs(limit - found) > 1e-9 * std::abs(limit)) return kNaN;
      found = limit;
    }
    return found;
  }

  /// Whether the part's limits along opposite rays are finite, and opposite in sign.
  bool is_odd(Part& part) {
    const auto limit = [&](int ray) {
      ByFingerprint<Asymptotic> known;
      const Asymptotic series = along(ray, part, known);
      return series.is_undefined() ? kNaN : series.limit();
    };
    return limit(0) + limit(1) == 0 && limit(2) + limit(3) == 0;
  }

  Asymptotic along(int ray, Part& part, ByFingerprint<Asymptotic>& known) {
    if (part.e.is_constant()) return part.value;
    if (part.input >= 0) {
      // Two directions and their opposites. Irrational slopes keep them off every axis of symmetry.
      const double slope = ray < 2 ? 1 + std::fmod(0.618034 * part.input, 1) : std::cos(2.0 * part.input);
      return part.value + Asymptotic::term(ray % 2 == 0 ? slope : -slope, 1);
    }
    if (const auto found = known.find(part.e.fingerprint()); found != known.end()) return found->second;
    std::array<Asymptotic, 3> x;
    for (int i = 0; i < part.e.arity(); ++i) x.at(i) = along(ray, parts_[part.arguments.at(i)], known);
    return known.emplace(part.e.fingerprint(), operate(part, x)).first->second;
  }

  static Asymptotic operate(Part& part, const std::array<Asymptotic, 3>& x) {
    const Op op = part.e.op();
    const auto by_sign = [](const Asymptotic& test, const Asymptotic& below, const Asymptotic& at,
                            const Asymptotic& above) {
      return std::isnan(test.factor()) ? Asymptotic::undefined()
             : test.factor() < 0       ? below
             : test.factor() > 0       ? above
                                       : at;
    };
    const auto difference = [&] { return x[0] + (-1.0 * x[1]); };
    if (op == Op::kAdd) return x[0] + x[1];
    if (op == Op::kSub) return difference();
    if (op == Op::kMul) return x[0] * x[1];
    if (op == Op::kDiv) return x[0] * x[1].power(-1);
    if (op == Op::kSqrt) return x[0].power(0.5);
    if (op == Op::kLog) return x[0].logarithm();
    if (op == Op::kPow && part.e[1].is_constant()) return x[0].power(part.e[1].value());
    if (op == Op::kPow) return smooth(exp(Expr::variable(0)), part.derivatives, x[1] * x[0].logarithm());
    if (op == Op::kAbs) return by_sign(x[0], -1.0 * x[0], x[0], x[0]);
    if (op == Op::kMin) return by_sign(difference(), x[0], x[0], x[1]);
    if (op == Op::kMax) return by_sign(difference(), x[1], x[0], x[0]);
    if (op == Op::kWhere) return by_sign(x[0], x[1], x[2], x[1]);
    if (const auto* sides = sides_of(op)) return by_sign(difference(), (*sides)[0], (*sides)[1], (*sides)[2]);
    if (part.e.arity() > 1) return Asymptotic::undefined();
    return smooth(Expr::make(op, {Expr::variable(0)}, part.e.table()), part.derivatives, x[0]);
  }

  /// function(x), by the Taylor series about the limit of x. `function` is written in terms of the variable 0.
  static Asymptotic smooth(const Expr& function, std::vector<Expr>& derivatives, const Asymptotic& x) {
    const double centre = x.limit();
    const auto derivative_at = [&](int k, double point) {
      while (std::ssize(derivatives) <= k) {
        derivatives.push_back(derivatives.empty() ? function : derivative(derivatives.back(), 0));
      }
      return rewritten({derivatives[k]},
                       [&](const Expr& e, const std::vector<Expr>& arguments) {
                         return e.op() == Op::kVariable ? Expr(point) : with_arguments(e, arguments);
                       })[0]
          .value();
    };
    if (std::isinf(centre)) {
      // A function whose slope has underflowed by 1000, as that of tanh has, approaches its limit faster than any
      // power, which the order 100 stands for. Of any other function, only the limit itself is known.
      const bool is_flat = x.lead() < -0.01 && derivative_at(1, std::copysign(1e3, centre)) == 0;
      return Asymptotic::term(derivative_at(0, centre), 0, is_flat ? 100 : std::min(-x.lead(), 1e-5));
    }
    return (x + -centre).taylor_series([&](int k) { return derivative_at(k, centre) / std::tgamma(k + 1.0); });
  }

  std::vector<Part> parts_;  ///< each after its arguments
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::unique_ptr<LimitFinder> make_limit_finder(const Expr& root) {
  return std::make_unique<SeriesLimitFinder>(root);
}

inline bool is_rational(Op op) { return op == Op::kAdd || op == Op::kSub || op == Op::kMul || op == Op::kDiv; }

/// The node e on the arguments `of`, whose parameters have become numbers. The result is simplified just as if the user
/// had written those numbers.
inline Expr with_numbers(const Expr& e, const std::vector<Expr>& of, std::span<const double> values) {
  if (!e.uses(kUsesParameter)) return e;
  if (e.op() == Op::kParameter) {
    if (e.index() >= std::ssize(values)) throw InputError("the value of a parameter is needed here");
    return values[e.index()];
  }
  if (e.op() == Op::kWhere) return where(of[0], of[1], of[2]);
  if (e.op() == Op::kPow) return pow(of[0], of[1]);
  if (!is_rational(e.op())) return with_arguments(e, of);
  if (e.op() == Op::kAdd || e.op() == Op::kSub) return e.op() == Op::kAdd ? of[0] + of[1] : of[0] - of[1];
  return e.op() == Op::kMul ? of[0] * of[1] : of[0] / of[1];
}

/// e as a numerator and a denominator, whose outermost sums and products no longer divide by a parameter.
inline std::pair<Expr, Expr> as_fraction(const Expr& e) {
  if (!is_rational(e.op()) || !e.uses(kUsesParameter)) return {e, 1};
  const auto [a, b] = as_fraction(e[0]);
  const auto [c, d] = as_fraction(e[1]);
  if (e.op() == Op::kMul) return {a * c, b * d};
  if (e.op() == Op::kDiv) return {a * d, b * c};
  return {e.op() == Op::kAdd ? (a * d) + (c * b) : (a * d) - (c * b), b * d};
}

/// The limit of e as its parameters approach the values, as a function of its other inputs, or NaN if none is found.
inline Expr limit_in_parameters(const Expr& e, std::span<const double> values) {
  // The other inputs take irregular values from 0.7 to 0.9, at which no usual formula is singular.
  const auto at_some_point = [&](const Expr& function) {
    std::vector<double> inputs;
    for (const Expr& leaf : inputs_of(function))
      inputs.push_back(leaf.is_fixed() ? values[leaf.index()] : 0.7 + std::fmod(0.618034 * leaf.index(), 0.2));
    return SeriesLimitFinder(function).at(inputs);
  };
  const double known = at_some_point(e);
  if (e.is_fixed() || !std::isfinite(known)) return known;
  // L'Hôpital's rule, along a direction that no symmetry singles out.
  SparseVector direction;
  for (int i = 0; i < std::ssize(values); ++i) direction[i] = 1 + (i * i);
  const auto [numerator, denominator] = as_fraction(e);
  std::vector<Expr> pair = {numerator, denominator};
  constexpr int kHighestOrder = 8;
  for (int order = 0; order < kHighestOrder; ++order, pair = derivatives_along(pair, {}, 0, direction)) {
    const auto at = rewritten(pair, [&](const Expr& part, const auto& of) { return with_numbers(part, of, values); });
    if (at[1].is(0)) continue;
    // L'Hôpital's rule fails at a kink and where the limit depends on the direction, so hold it against the series.
    return std::abs(at_some_point(at[0] / at[1]) - known) <= 1e-9 * std::abs(known) ? at[0] / at[1] : kNaN;
  }
  return kNaN;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::vector<Expr> with_parameters(const std::vector<Expr>& roots, std::span<const double> values) {
  return rewritten(roots, [&](const Expr& e, const std::vector<Expr>& of) {
    const Expr plain = with_numbers(e, of, values);
    const bool may_have_limit = plain.uses(kUsesNonFinite) && is_rational(e.op()) && e.uses(kUsesParameter);
    const Expr limit = may_have_limit ? limit_in_parameters(e, values) : plain;
    return limit.uses(kUsesNonFinite) ? plain : limit;
  });
}

}  // namespace cqtraj::detail
