#include <array>

#include "support.hpp"

namespace cqtraj::test {
namespace {

Eigen::MatrixXcd matrix_at(const detail::OperatorSum& op, double q) {
  Eigen::MatrixXcd total = Eigen::MatrixXcd::Zero(op.dim(), op.dim());
  for (const auto& part : op.parts()) {
    total += detail::evaluate({part.coefficient}, 0, std::array{q, 0.0})[0] * Eigen::MatrixXcd(part.matrix);
  }
  return total;
}

TEST(Builder, ACouplingAddsToTheHamiltonianAndTheDecay) {
  ModelBuilder builder;
  const auto [q, p] = builder.pair("q", "p");
  builder.classical_hamiltonian(p * p / 2);
  builder.add(Coupling{{{2, raise()}}, 3 * q, 0.5});
  const Model model = builder.build();
  EXPECT_TRUE(model.velocity[0].same_as(p));
  EXPECT_TRUE(matrix_at(model.hamiltonian, 2).real().isApprox(24 * level_0()));
  EXPECT_TRUE(matrix_at(model.decay, 2).real().isApprox(8 * level_0()));
}

TEST(Builder, TheModesOfARateMatrixAddUpToIt) {
  for (const bool varies : {false, true}) {
    ModelBuilder builder;
    const Expr q = builder.pair("q", "p").first;
    const ComplexExpr cross(0.3, varies ? q : 0.4);
    builder.add(CorrelatedJumps{{{{1, raise()}}, {{1, sigma_z()}}}, {{1, cross}, {conj(cross), 0.5}}});
    const Model model = builder.build();
    detail::OperatorSum total(2);
    for (const detail::JumpChannel& jump : model.jumps) total.add(jump.rate, jump.op.adjoint_times(jump.op));
    EXPECT_LT((matrix_at(total, 0.4) - matrix_at(model.decay, 0.4)).norm(), 1e-10);
    EXPECT_EQ(model.requirements.size(), varies ? 1 : 0);
  }
}

TEST(Builder, NamesWhatIsWrong) {
  const auto complaint = [](auto change) {
    return message_of<InputError>([&] {
      ModelBuilder builder;
      change(builder, builder.pair("q", "p").first);
      return builder.build();
    });
  };
  EXPECT_TRUE(
      contains(complaint([](ModelBuilder& b, const Expr& q) { b.hamiltonian({{q, raise()}}); }), "not Hermitian"));
  EXPECT_TRUE(
      contains(complaint([](ModelBuilder& b, const Expr& q) { b.drift({{2 * q, 1}}); }), "not a classical variable"));
  EXPECT_TRUE(contains(complaint([](ModelBuilder& b, const Expr&) { b.add(Jump{{{1}}, Expr::draw(0)}); }),
                       "channels[0].rate: an expression uses draw 0"));
  EXPECT_TRUE(contains(complaint([](ModelBuilder& b, const Expr& q) {
                         b.add(Diffusion{{{{1, sigma_z()}}}, {q}, {{1}}, {{1}}, {{0.25}}});
                       }),
                       "at least 2 times"));
}

TEST(QuantumState, SplitsADensityMatrixIntoItsEigenvectors) {
  const QuantumState state(Eigen::Matrix3d{{2, 0, 1}, {0, 4, 0}, {1, 0, 2}});
  ASSERT_EQ(state.kets().size(), 3);
  EXPECT_NEAR(state.weight(0), 0.5, 1e-15);
  EXPECT_NEAR(state.weight(2), 3. / 8, 1e-15);
  EXPECT_EQ(state.pick(0.3).front().first, 1);
  EXPECT_EQ(state.occupied(), 2);
}

}  // namespace
}  // namespace cqtraj::test
