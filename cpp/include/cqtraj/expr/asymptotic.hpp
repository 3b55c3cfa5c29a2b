// A Puiseux-like series Σ c s^p with any real powers p: how a quantity behaves as s → 0 along a ray from a point.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

class Asymptotic {
 public:
  /// Enough for quotients such as (sin x - x + x³/6) / x⁵ and their second derivatives.
  static constexpr int kTerms = 10;

  Asymptotic(double value = 0) { add_term(0, value); }
  static Asymptotic term(double factor, double power, double order = kInfinity) {
    Asymptotic out;
    out.order_ = order;
    out.add_term(power, factor);
    return out;
  }
  static Asymptotic undefined() { return term(0, 0, -kInfinity); }

  [[nodiscard]] bool is_undefined() const { return order_ == -kInfinity; }
  /// The power of the leading term, or a lower bound on it if no term is known.
  [[nodiscard]] double lead() const { return terms_.empty() ? order_ : terms_.begin()->first; }
  /// The coefficient of the leading term. With no known term it is 0 if the remainder vanishes at s = 0, and else NaN.
  [[nodiscard]] double factor() const { return !terms_.empty() ? terms_.begin()->second : order_ > 0 ? 0 : kNaN; }
  [[nodiscard]] double limit() const { return lead() > 0 ? 0 : lead() == 0 ? factor() : factor() * kInfinity; }

  friend Asymptotic operator+(Asymptotic a, const Asymptotic& b) {
    a.order_ = std::min(a.order_, b.order_);
    for (const auto& [power, factor] : b.terms_) a.add_term(power, factor);
    return a.trimmed();
  }

  friend Asymptotic operator*(const Asymptotic& a, const Asymptotic& b) {
    if (a.is_undefined() || b.is_undefined()) return undefined();
    Asymptotic out = term(0, 0, std::min(a.order_ + b.lead(), b.order_ + a.lead()));
    for (const auto& [p, x] : a.terms_) {
      for (const auto& [q, y] : b.terms_) out.add_term(p + q, x * y);
    }
    return out.trimmed();
  }

  /// The sum of coefficient(k) x^k, for a quantity x that vanishes in the limit.
  template <class Coefficient>
  [[nodiscard]] Asymptotic taylor_series(Coefficient coefficient) const {
    if (!(lead() > 0)) return undefined();
    Asymptotic out = term(coefficient(0), 0, kTerms * lead());
    Asymptotic power = *this;
    for (int k = 1; k < kTerms && power.lead() < out.order_; ++k, power = power * *this) {
      const double next = coefficient(k);
      out = out + (std::isfinite(next) ? next * power : term(0, 0, power.lead()));
    }
    return out;
  }

  /// The series raised to a real power, by the binomial series.
  [[nodiscard]] Asymptotic power(double exponent) const {
    if (terms_.empty()) return exponent > 0 && order_ > 0 ? term(0, 0, order_ * exponent) : undefined();
    double binomial = 1;
    return term(std::pow(factor(), exponent), lead() * exponent) *
           relative_rest().taylor_series([&](int k) { return binomial *= k == 0 ? 1 : (exponent + 1 - k) / k; });
  }

  /// log s is represented as -s^(-2⁻¹⁶), which diverges, and yet so slowly that any true power of s outweighs it.
  [[nodiscard]] Asymptotic logarithm() const {
    if (!(factor() > 0)) return undefined();
    if (lead() != 0) return term(-lead(), -0x1p-16, 0);
    return relative_rest().taylor_series(
        [&](int k) { return k == 0 ? std::log(factor()) : (k % 2 == 1 ? 1.0 : -1.0) / k; });
  }

 private:
  /// Terms that cancel to within 64 roundings cancel exactly, and powers within 1e-12 of each other count as equal.
  void add_term(double power, double factor) {
    if (!std::isfinite(factor)) *this = undefined();
    if (factor == 0 || power >= order_) return;
    const auto near = terms_.lower_bound(power - 1e-12);
    if (near != terms_.end() && near->first < power + 1e-12) power = near->first;
    if (std::abs(power) < 1e-12) power = 0;
    terms_[power] += factor;
    if (std::abs(terms_[power]) <= 64 * kEpsilon * std::abs(factor)) terms_.erase(power);
  }

  [[nodiscard]] Asymptotic trimmed() {
    if (std::ssize(terms_) > kTerms) order_ = std::min(order_, std::next(terms_.begin(), kTerms)->first);
    terms_.erase(terms_.lower_bound(order_), terms_.end());
    return *this;
  }

  /// The series divided by its leading term, minus 1.
  [[nodiscard]] Asymptotic relative_rest() const { return (*this * term(1 / factor(), -lead())) + -1.0; }

  std::map<double, double> terms_;  ///< the coefficient of each power
  double order_ = kInfinity;        ///< the order of the remainder: terms from this power on are unknown
};

}  // namespace cqtraj::detail
