#include <gtest/gtest.h>

#include <array>
#include <cmath>
#include <cstdint>
#include <span>
#include <string>
#include <typeinfo>

#include "cqtraj/lanes/random.hpp"

namespace cqtraj::detail {
namespace {

using Real = Lanes<kWide>;

struct Case {
  const char* name;
  Real (*lanes)(const Real&);
  double (*exact)(double);
  double low;
  double high;
};

#define CQTRAJ_CASE(name, low, high)                                                               \
  Case {                                                                                           \
    #name, [](const Real& x) { return name(x); }, [](double x) { return std::name(x); }, low, high \
  }

constexpr std::array kCases = {
    CQTRAJ_CASE(exp, -700, 700),
    CQTRAJ_CASE(expm1, -2, 2),
    CQTRAJ_CASE(log, 0, 3),
    CQTRAJ_CASE(log, 0, 1e300),
    CQTRAJ_CASE(sin, -7, 7),
    CQTRAJ_CASE(cos, -2e6, 2e6),
    CQTRAJ_CASE(tan, -7, 7),
    CQTRAJ_CASE(sinh, -30, 30),
    CQTRAJ_CASE(cosh, -30, 30),
    CQTRAJ_CASE(tanh, -30, 30),
    CQTRAJ_CASE(atan, -5, 5),
    CQTRAJ_CASE(atan, -1e9, 1e9),
    Case{"reciprocal", [](const Real& x) { return reciprocal(x); }, [](double x) { return 1 / x; }, -1e9, 1e9},
    Case{"inverse_sqrt", [](const Real& x) { return inverse_sqrt(x); }, [](double x) { return 1 / std::sqrt(x); }, 0,
         1e9},
};

Generator<kWide> numbered_generator(std::uint64_t seed) {
  Generator<kWide> random(seed);
  for (int lane = 0; lane < Real::kCount; ++lane) random.assign(lane, lane);
  return random;
}

/// As the integrators are, which lie outside the instruction set's namespace.
template <Packs P>
struct Outside {};

TEST(InstructionSet, IsInTheNameOfAllVectorCode) {
  EXPECT_NE(std::string(typeid(Outside<kWide>).name()).find(kTarget.name), std::string::npos);
}

TEST(Math, AgreesWithTheStandardLibrary) {
  const Generator<kWide> random = numbered_generator(1);
  for (const Case& test : kCases) {
    for (int round = 0; round < 2000; ++round) {
      const Real x = fma(test.high - test.low, random.uniform(round, 0).first, test.low) * (round % 2 == 0 ? 1 : 1e-7);
      const Real found = test.lanes(x);
      for (int lane = 0; lane < Real::kCount; ++lane) {
        ASSERT_NEAR(found[lane] / test.exact(x[lane]), 1, 5 * kEpsilon) << test.name << " of " << x[lane];
      }
    }
  }
}

TEST(Math, SpecialValuesStayInTheirLane) {
  for (const Case& test : std::span(kCases).first(12)) {
    for (const double special : {0.0, -1.0, 800.0, -800.0, 1e300, kInfinity, -kInfinity, kNaN}) {
      Real x = 0.5;
      x[1] = special;
      const Real found = test.lanes(x);
      EXPECT_EQ(found[0], test.lanes(0.5)[0]) << test.name << " beside " << special;
      if (std::isnan(test.exact(special))) {
        EXPECT_TRUE(std::isnan(found[1])) << test.name << " of " << special;
      } else {
        EXPECT_DOUBLE_EQ(found[1], test.exact(special)) << test.name << " of " << special;
      }
    }
  }
}

TEST(Math, PowersAreAccurateAndWholeOnesExact) {
  const Generator<kWide> random = numbered_generator(2);
  for (int round = 0; round < 2000; ++round) {
    const auto [first, second] = Generator<kWide>::to_normal(random.uniform(round, 0));
    const Real base = exp(5 * first);
    const Real found = pow(base, second);
    for (int lane = 0; lane < Real::kCount; ++lane) {
      const double exact = std::pow(base[lane], second[lane]);
      ASSERT_NEAR(found[lane] / exact, 1, 3 * kEpsilon * (1 + std::abs(std::log(exact))));
    }
  }
  const std::array special = {0.0, 1.0, -1.0, -2.0, 3.0, 0.5, -0.5, 1e300, kInfinity, -kInfinity, kNaN};
  for (const double base : special) {
    for (const double exponent : special) {
      const double found = pow(Real(base), Real(exponent))[1];
      const double exact = std::pow(base, exponent);
      const bool is_close = exponent != std::round(exponent) && std::abs(found / exact - 1) < 1e-12;
      EXPECT_TRUE(found == exact || is_close || (std::isnan(found) && std::isnan(exact))) << base << "^" << exponent;
    }
  }
}

TEST(Math, RoughPowerIsWithinItsBound) {
  for (int exponent = -300; exponent <= 300; ++exponent) {
    const double x = std::pow(1.3, exponent);
    EXPECT_NEAR(rough_power(Real(x), -0.1)[0] / std::pow(x, -0.1), 1, 0.07);
  }
}

TEST(Lanes, MasksFollowTheLanes) {
  Real x;
  for (int lane = 0; lane < Real::kCount; ++lane) x[lane] = lane % 3;
  x[5] = kNaN;
  const Real chosen = select(x >= 1, x, -1);
  for (int lane = 0; lane < Real::kCount; ++lane) EXPECT_EQ(chosen[lane], x[lane] >= 1 ? x[lane] : -1);
  EXPECT_EQ(is_finite(x), Real::kAll & ~only(5));
}

TEST(Lanes, PermutationsTakeLaneNumbersModuloTheWidth) {
  Pack values;
  std::array<std::uint32_t, kWidth> order{};
  for (int i = 0; i < kWidth; ++i) {
    values[i] = 10 + i;
    order.at(i) = (3 * kWidth) + (kWidth - 1 - i);
  }
  const Pack reversed = pack::permute(values, pack::permutation(order.data()));
  for (int i = 0; i < kWidth; ++i) EXPECT_EQ(reversed[i], values[kWidth - 1 - i]);
}

// The known answer for the digits of pi, which the generator's authors give.
TEST(Random, PhiloxGivesItsKnownAnswer) {
  std::array<Bits, 4> words[1] = {{Bits{} + 0x243F6A88, Bits{} + 0x85A308D3, Bits{} + 0x13198A2E, Bits{} + 0x03707344}};
  philox<kNarrow>(words, 0x299F31D0A4093822);
  const std::array<std::uint32_t, 4> expected = {0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1};
  for (std::size_t i = 0; i < 4; ++i) EXPECT_EQ(static_cast<std::uint32_t>(words[0].at(i)[kWidth - 1]), expected.at(i));
}

TEST(Random, NormalNumbersHaveTheirMoments) {
  const Generator<kWide> random = numbered_generator(2);
  constexpr int kRounds = 20000;
  std::array<double, 4> sums{};
  for (int round = 0; round < kRounds; ++round) {
    const RandomPair<kWide> pair = Generator<kWide>::to_normal(random.uniform(round, kNoiseStream));
    for (int lane = 0; lane < Real::kCount; ++lane) {
      const double a = pair.first[lane];
      const double b = pair.second[lane];
      sums = {sums[0] + a, sums[1] + (b * b) - 1, sums[2] + (a * b), sums[3] + (a * a * a * a) - 3};
    }
  }
  const std::array<double, 4> variances = {1, 2, 1, 96};
  for (std::size_t i = 0; i < 4; ++i) {
    EXPECT_NEAR(sums.at(i), 0, 5 * std::sqrt(variances.at(i) * kRounds * Real::kCount));
  }
}

}  // namespace
}  // namespace cqtraj::detail
