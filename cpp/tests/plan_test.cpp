#include <array>

#include "support.hpp"

namespace cqtraj::test {
namespace {

TEST(Enclosure, SeesAPeakBetweenItsEndsButNotAFarTail) {
  const detail::Tape tape({exp(-pow((Expr::time() - 123.456) * 1e3, 2))}, 0);
  detail::Evaluator<detail::Enclosure<double>> bounds(tape);
  bounds.run(detail::Enclosure<double>::along(0, 1000), nullptr);
  EXPECT_EQ(bounds[0].unresolved.size, 1);
  bounds.run(detail::Enclosure<double>::along(0, 123), nullptr);
  EXPECT_EQ(bounds[0].unresolved.size, 0);
}

TEST(Eigensystem, FactorsAMatrixAndTellsWhenItIsDefective) {
  const Eigen::MatrixXcd matrix = Eigen::MatrixXcd{{Complex(0, 1), 2, 0}, {0.5, -1, 3}, {1, 0, Complex(-2, 1)}};
  const detail::Eigensystem system = detail::eigensystem(matrix);
  const Eigen::MatrixXcd scaled = system.vectors * system.values.asDiagonal();
  EXPECT_LT((Eigen::MatrixXcd(scaled * system.inverse) - matrix).norm(), 1e-13);
  EXPECT_LT(system.condition, 10);
  EXPECT_FALSE(detail::eigensystem(Eigen::MatrixXcd{{1, 1}, {0, 1}}).condition < 1e6);
}

TEST(ClosedForm, ARotationIsSolvedAndAPendulumIsNot) {
  const Expr q = Expr::variable(0);
  const Expr p = Expr::variable(1);
  detail::Move move{.change = detail::sparse({1e20 * p, -1e-20 * q}), .duration = 2, .draws = {}, .written = {}};
  const std::vector<double> shift = detail::evaluate(
      detail::dense(detail::closed_shift(move).value_or(detail::SparseVector()), 2), 0, std::array{1.0, 0.0});
  EXPECT_NEAR(shift[0], std::cos(2) - 1, 1e-14);
  EXPECT_NEAR(shift[1] * 1e20, -std::sin(2), 1e-14);
  move.change = detail::sparse({p, -sin(q)});
  EXPECT_FALSE(detail::closed_shift(move));
  move.change = detail::sparse({p, sign(q)});
  EXPECT_FALSE(detail::closed_shift(move));
}

TEST(Grid, CountsAsASearchDoes) {
  for (const std::vector<double>& points : {even_times(0.7, 8), std::vector{0.0, 0.1, 0.11, 0.7}}) {
    const detail::Grid grid(points);
    for (std::size_t i = 0; i < points.size(); ++i) {
      EXPECT_EQ(grid.count_up_to(points[i]), i + 1);
      EXPECT_EQ(grid.count_up_to(std::nextafter(points[i], 0)), std::max<std::size_t>(i, 1));
      for (const double x : {points[i], std::nextafter(points[i], 0)}) {
        EXPECT_EQ(grid.count_up_to(detail::Lanes<detail::kNarrow>(x))[1], grid.count_up_to(x));
      }
    }
    EXPECT_EQ(grid.count_up_to(detail::Lanes<detail::kNarrow>(detail::kNaN))[0], 1);
    EXPECT_EQ(grid.count_up_to(detail::Lanes<detail::kNarrow>(detail::kInfinity))[0], points.size());
  }
}

TEST(Blocks, CoverARangeAndAreSmallAtBothEnds) {
  std::uint64_t offset = 0;
  std::uint64_t largest = 0;
  while (offset < 1'000'003) {
    const detail::Block block = detail::block_at(offset, 1'000'003, 32);
    offset += block.count;
    largest = std::max(largest, block.count);
  }
  EXPECT_EQ(offset, 1'000'003);
  EXPECT_EQ(largest, 4096);
  EXPECT_EQ(detail::block_at(0, 1'000'003, 32).count, 32);
  EXPECT_EQ(detail::block_at(999'000, 1'000'003, 32).count, 32);
}

}  // namespace
}  // namespace cqtraj::test
