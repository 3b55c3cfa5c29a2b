// Compiles the Taylor series of a smooth motion, by the recurrences of automatic differentiation (Jorba and Zou, 2005).
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <numeric>
#include <optional>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/plan/taylor_plan.hpp"
#include "cqtraj/planner/field.hpp"

namespace cqtraj::detail {

class TaylorPlanner {
 public:
  /// Nothing, if a function changes its branch or a requirement its margin between jumps.
  static std::optional<TaylorPlan> plan(const Equations& equations, double rtol) {
    TaylorPlanner planner(equations, rtol);
    const auto moves = [&](const Expr& e) { return planner.degree(e) > 0; };
    const auto has_edges = [&](const Expr& e) {
      const bool is_opaque = e.op() == Op::kTable || e.op() == Op::kFloor || e.op() == Op::kFiniteOrZero;
      return moves(e) && (is_opaque || e.op() == Op::kStandIn || moves(switch_of(e)));
    };
    const std::vector<Expr> parts = subexpressions(with_high_powers_marked(equations.expressions()));
    if (std::ranges::any_of(equations.margins, moves) || std::ranges::any_of(parts, has_edges)) return std::nullopt;
    planner.plan_.needs_bounds = std::ranges::any_of(parts, [&](const Expr& e) {
      const bool is_wave = e.op() == Op::kSin || e.op() == Op::kCos;
      return can_hide(e) && !is_wave && moves(e.op() == Op::kDiv ? e[1] : e);
    });
    return planner.compile();
  }

 private:
  using Place = TaylorPlan::Place;
  using Products = std::vector<TaylorPlan::Product>;

  TaylorPlanner(const Equations& equations, double rtol) : rates_(equations.rates()) {
    // A step's cost grows as the square of the order. This order measures about the cheapest for a whole run.
    plan_.order = std::clamp(static_cast<int>(std::lround(-0.8 * std::log(rtol))), 8, 24);
    plan_.has_hazard = !equations.generator || !equations.integrands.empty();
    if (!plan_.has_hazard) rates_.emplace_back(0);
    plan_.degrees.resize(rates_.size());
    for (bool has_grown = true; has_grown;) {
      has_grown = false;
      degrees_.clear();
      for (std::size_t j = 0; j < rates_.size(); ++j) {
        const int needed = rates_[j].is(0) ? 0 : std::min(degree(rates_[j]) + 1, plan_.order);
        has_grown |= needed > plan_.degrees[j];
        plan_.degrees[j] = std::max(plan_.degrees[j], needed);
      }
    }
    // Room for the quartic of a Runge-Kutta step.
    if (!plan_.has_hazard) plan_.degrees[equations.velocity.size()] = 4;
    if (!equations.generator) return;
    plan_.degrees.resize(rates_.size() + (2L * equations.generator->dim()), plan_.order);
    coefficients_ = equations.generator->varying_coefficients();
  }

  TaylorPlan compile() {
    std::vector<Expr> roots = rates_;
    append(roots, coefficients_);
    for (const Expr& e : subexpressions(roots)) {
      for (int i = 0; i < e.arity(); ++i) ++readers_[e[i].fingerprint()];
    }
    first_terms_.resize(plan_.degrees.size());
    std::exclusive_scan(plan_.degrees.begin(), plan_.degrees.end(), first_terms_.begin(), 0);
    one_ = term(1, 0);
    for (int n = 0; n < plan_.order; ++n) {
      for (std::size_t j = 0; j < rates_.size(); ++j) {
        if (n >= plan_.degrees[j] || rates_[j].is(0)) continue;
        Products products;
        expand(rates_[j], n, 1, products);
        emit({Place::kTerm, first_terms_[j] + n}, 1.0 / (n + 1), {Place::kWork, 0}, products);
      }
    }
    for (const Expr& coefficient : coefficients_) {
      std::vector<Place>& terms = plan_.coefficients.emplace_back();
      for (int n = 0; n <= std::min(degree(coefficient), plan_.order - 1); ++n) terms.push_back(term(coefficient, n));
    }
    plan_.values = Tape(values_, static_cast<int>(rates_.size()));
    return std::move(plan_);
  }

  /// As a polynomial in time, or the order if it is none.
  int degree(const Expr& e) {
    if (e.op() == Op::kVariable) return plan_.degrees[e.index()];
    if (e.arity() == 0) return e.op() == Op::kTime ? 1 : 0;
    if (const auto known = degrees_.find(e.fingerprint()); known != degrees_.end()) return known->second;
    std::array<int, 3> of{};
    for (int i = 0; i < e.arity(); ++i) of.at(i) = degree(e[i]);
    int found = std::ranges::max(of) > 0 ? plan_.order : 0;
    if (e.op() == Op::kAdd || e.op() == Op::kSub) found = std::max(of[0], of[1]);
    if (e.op() == Op::kMul || (e.op() == Op::kDiv && of[1] == 0)) found = std::min(of[0] + of[1], plan_.order);
    return degrees_[e.fingerprint()] = found;
  }

  /// Where the term of order n will be. Whatever it needs is emitted first.
  Place term(const Expr& e, int n) {
    if (e.op() == Op::kVariable)
      return n == 0 ? Place{Place::kState, e.index()} : Place{Place::kTerm, first_terms_[e.index()] + n - 1};
    if (e.op() == Op::kTime && n == 1) return {Place::kWork, 0};
    std::vector<Place>& known = terms_[e.fingerprint()];
    if (known.empty()) {
      known.push_back({Place::kValue, static_cast<int>(values_.size())});
      values_.push_back(e);
    }
    while (std::ssize(known) <= n) {
      const Place next = compute(e, static_cast<int>(known.size()));
      known.push_back(next);
    }
    return known[n];
  }

  Place compute(const Expr& e, int n) {
    Products products;
    double scale = 1;
    if (is_polynomial(e)) {
      expand(e, n, 1, products);
    } else if (e.op() == Op::kDiv) {
      include(e[0], n, 1, products);
      convolve(e[1], e, n, 1, [](int /*k*/) { return -1.0; }, products);
    } else {
      // f' = Σ ∂f/∂a a', over its arguments a.
      scale = 1.0 / n;
      for (int i = 0; i < e.arity(); ++i) {
        if (degree(e[i]) > 0) convolve(e[i], partial(e, i), n, 1, [](int k) { return k; }, products);
      }
    }
    const Place factor = e.op() == Op::kDiv ? term(1 / e[1], 0) : one_;
    return emit({Place::kWork, plan_.work++}, scale, factor, products);
  }

  static bool is_polynomial(const Expr& e) { return e.op() == Op::kAdd || e.op() == Op::kSub || e.op() == Op::kMul; }

  static Expr partial(const Expr& e, int argument) {
    // A lower power would need a still lower one, without end.
    if (e.op() == Op::kPow && argument == 0) return e[1] * e / e[0];
    Changes changes;
    changes.at(argument) = 1;
    return chain_rule(e, changes);
  }

  /// Adds the products that make up weight × the term of order n.
  void expand(const Expr& e, int n, double weight, Products& products) {
    if (n > degree(e)) return;
    if (!is_polynomial(e) || degree(e) == 0) {
      products.push_back({term(e, n), one_, weight});
    } else if (e.op() != Op::kMul) {
      include(e[0], n, weight, products);
      include(e[1], n, e.op() == Op::kAdd ? weight : -weight, products);
    } else if (e[0].is_constant()) {
      include(e[1], n, weight * e[0].value(), products);
    } else if (e[0].same_as(e[1])) {
      convolve(e[0], e[0], n, (n + 1) / 2, [=](int k) { return 2 * k == n ? weight : 2 * weight; }, products);
    } else {
      convolve(e[0], e[1], n, 0, [=](int /*k*/) { return weight; }, products);
    }
  }

  /// The same, where a part that others read too is stored.
  void include(const Expr& e, int n, double weight, Products& products) {
    if (readers_[e.fingerprint()] <= 1) {
      expand(e, n, weight, products);
    } else if (n <= degree(e)) {
      const auto [factor, rest] = split_factor(e);
      products.push_back({term(rest, n), one_, weight * factor});
    }
  }

  /// Adds weight(k) a_k b_(n - k), for k from `lowest` on.
  template <class Weight>
  void convolve(const Expr& a, const Expr& b, int n, int lowest, Weight weight, Products& products) {
    const Scaled left = split_factor(a);
    const Scaled right = split_factor(b);
    for (int k = std::max(lowest, n - degree(b)), highest = std::min(n, degree(a)); k <= highest; ++k) {
      products.push_back({term(left.rest, k), term(right.rest, n - k), weight(k) * left.factor * right.factor});
    }
  }

  /// No weight depends on the order of the sum, so a compiled step multiplies each term by its weight only once.
  Place emit(Place out, double scale, Place factor, Products products) {
    // The newest terms come last, so that the rest of the sum need not wait for them.
    std::ranges::sort(products, {}, [&](const auto& one) {
      return std::tuple(std::max(sums_before_[one.a], sums_before_[one.b]), one.a, one.b, one.weight);
    });
    append(plan_.products, products);
    plan_.sums.push_back({out, scale, factor, static_cast<int>(products.size())});
    sums_before_[out] = plan_.sums.size();
    return out;
  }

  TaylorPlan plan_;
  std::vector<Expr> rates_;  ///< of each component before the ket
  std::vector<Expr> coefficients_;
  std::vector<int> first_terms_;
  std::vector<Expr> values_;
  Place one_{};
  std::map<Place, std::size_t> sums_before_;  ///< how many have to be done before each place can be read
  ByFingerprint<int> degrees_;
  ByFingerprint<int> readers_;
  ByFingerprint<std::vector<Place>> terms_;
};

}  // namespace cqtraj::detail
