#include <array>
#include <random>

#include "support.hpp"

namespace cqtraj::test {
namespace {

using detail::Evaluator;
using detail::Tape;

/// Built from every operation, and smooth if asked.
Expr random_expression(std::mt19937& bits, int depth, bool smooth) {
  if (depth == 0) {
    return std::array{Expr::variable(0), Expr::time(), Expr(0.1 * static_cast<double>(bits() % 40) - 2)}.at(bits() % 3);
  }
  const Expr a = random_expression(bits, depth - 1, smooth);
  const Expr b = random_expression(bits, static_cast<int>(bits() % depth), smooth);
  static const Table kTable({-2, -1, 0.5, 1, 2}, {1, -1, 0, 2, 0}, Outside::kHold, Interpolation::kCubic);
  const std::array choices = {a + b,
                              a - b,
                              a * b,
                              a / (2 + sin(b)),
                              exp(-a * a),
                              expm1(cos(a)),
                              log(1 + (a * a)),
                              tanh(a) + atan(b),
                              pow(2 + cos(a), sin(b)),
                              sinh(sin(a)) * cosh(cos(b)),
                              tan(sin(a)),
                              sqrt(1 + (a * a)),
                              interpolate(kTable, sin(a)),
                              erf(a) + erfc(b),
                              asinh(a) + log1p(b * b),
                              floor(a),
                              abs(a),
                              sign(a),
                              min(a, b),
                              max(a, b),
                              where(a < b, a, b <= 1),
                              interpolate(kTable, a),
                              1 / a,
                              sqrt(a),
                              tan(a),
                              pow(a, b)};
  return choices.at(bits() % (smooth ? 15 : choices.size()));
}

double value_at(const Expr& e, double time, double x) { return detail::evaluate({e}, time, std::array{x})[0]; }

TEST(Expr, EqualTermsLookEqual) {
  const Expr x = Expr::variable(0);
  const Expr t = Expr::time();
  EXPECT_TRUE(((2 * x) * (3 * t)).same_as(6 * (t * x)));
  EXPECT_TRUE((sin(-x) + sin(x)).is(0));
  EXPECT_TRUE((exp(ComplexExpr(0, x)) - conj(exp(ComplexExpr(0, -x)))).is_constant());
  EXPECT_TRUE(where(Expr(2) < 3, 4, x).is(4));
  EXPECT_FALSE((x - t).same_as(t - x));
}

TEST(Tape, SharesAndFuses) {
  const Expr x = Expr::variable(0);
  const Expr wave = sin((2 * x) + 1);
  EXPECT_EQ(Tape({wave, wave * wave}, 1).size(), 3);
  EXPECT_THROW(Tape({Expr::variable(1)}, 1), InputError);
}

TEST(Tape, LanesAgreeWithNumbersAndIntervalsEncloseThem) {
  std::seed_seq seed{1};
  std::mt19937 bits(seed);
  using Real = detail::Lanes<detail::kWide>;
  for (int round = 0; round < 400; ++round) {
    const Expr e = random_expression(bits, 3, false);
    const Tape tape({e}, 1);
    Real x;
    for (int lane = 0; lane < Real::kCount; ++lane) x[lane] = -1.23 + (0.0517 * lane);
    Evaluator<Real> lanes(tape);
    lanes.run(0.37, &x);
    Evaluator<detail::Enclosure<double>> bounds(tape);
    const auto range = detail::Enclosure<double>::along(x[0], x[Real::kCount - 1] - x[0]);
    bounds.run(0.37, &range);
    for (int lane = 0; lane < Real::kCount; ++lane) {
      const double exact = value_at(e, 0.37, x[lane]);
      ASSERT_EQ(std::isnan(lanes[0][lane]), std::isnan(exact)) << round;
      if (!std::isfinite(exact)) continue;
      const double slack = 1e-9 * (1 + std::abs(exact));
      // An expression such as sin(2^35 x) is only defined as far as the rounding of x allows.
      const double conditioning =
          std::fmax(0, std::abs(value_at(e, 0.37, x[lane] * (1 + (8 * detail::kEpsilon))) - exact));
      ASSERT_NEAR(lanes[0][lane], exact, slack + conditioning) << round;
      ASSERT_TRUE(bounds[0].range.low - slack <= exact && exact <= bounds[0].range.high + slack) << round;
    }
  }
}

TEST(Calculus, DerivativesAgreeWithDifferences) {
  std::seed_seq seed{2};
  std::mt19937 bits(seed);
  for (int round = 0; round < 300; ++round) {
    const Expr e = random_expression(bits, 3, true);
    const double difference = (value_at(e, 0.3 + 1e-6, 0.7 + 2e-6) - value_at(e, 0.3 - 1e-6, 0.7 - 2e-6)) / 2e-6;
    EXPECT_NEAR(value_at(detail::derivatives_along({e}, {{0, 2}}, 1)[0], 0.3, 0.7), difference,
                1e-6 * (1 + std::abs(difference)))
        << round;
  }
}

TEST(Table, ReproducesACubic) {
  const auto cubic = [](double x) { return (x * x * x) - (3 * x); };
  const Table table({-2, -1.5, 0, 0.2, 1.9}, {cubic(-2), cubic(-1.5), cubic(0), cubic(0.2), cubic(1.9)},
                    Outside::kError, Interpolation::kCubic);
  EXPECT_NEAR(table(1.3), cubic(1.3), 1e-13);
  EXPECT_NEAR(table.derivative()(-0.5), -2.25, 1e-13);
  EXPECT_NEAR(table.range(-1.4, 1.4).second, 2, 1e-13);
  EXPECT_TRUE(std::isnan(table(2)));
}

}  // namespace
}  // namespace cqtraj::test
