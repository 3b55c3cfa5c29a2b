#include <numbers>

#include "support.hpp"

namespace cqtraj::test {
namespace {

void expect_mean(const Result& result, const std::string& name, std::size_t time, double exact) {
  EXPECT_NEAR(result.mean(name, time).real(), exact, 5 * result.standard_error(name, time)) << name;
}

Model spin_flip() {
  ModelBuilder builder;
  const auto [q, p] = builder.pair("q", "p");
  builder.classical_hamiltonian(p * p / 2);
  builder.add(Coupling{{{1, raise()}}, q, 0.5});
  builder.add(Coupling{{{1, lower()}}, -q, 0.5});
  return builder.build();
}

Request full_request(int dim) {
  const Eigen::MatrixXd a = annihilation(dim);
  return {.observables = {{"n", {{1, a.transpose() * a}}}, {"a", {{Expr::variable(0), a}}}},
          .densities = {{"all", {{1}}, {{Expr::variable(0), {-1, -0.2, 0, 1}}, {Expr::variable(1), even_times(2, 5)}}}},
          .conditionals = {{"p", Expr::variable(1), {{1, a.transpose() * a}}}},
          .store_rho = true,
          .keep = 40};
}

TEST(Run, SpinFlipOnEveryMethod) {
  const double e = std::exp(-4.0);
  for (const Method& method : {Method(Adaptive{}), Method(Adaptive{.shortcuts = false}), Method(Euler{0.002})}) {
    const Simulation simulation(spin_flip(), {Eigen::Vector2d(1, 0), {0.0, 0.0}}, even_times(1, 41),
                                {.observables = {{"u0", {{1, level_0()}}}}}, method);
    const Result result = simulation.run({.ntraj = 5000, .seed = 1});
    expect_mean(result, "u0", 40, (1 + e) / 2);
    expect_mean(result, "q", 40, -0.25 * (1 - (0.25 * (1 - e))));
  }
}

TEST(Run, BackReactionAndTheMeanFieldShareTheirMeanForce) {
  for (const bool is_mean_field : {false, true}) {
    ModelBuilder builder;
    const auto [q, p] = builder.pair("q", "p");
    if (is_mean_field) builder.add(MeanField{{{q, sigma_z()}}});
    if (!is_mean_field) builder.add(BackReaction{{{q, sigma_z()}}, {{p, 0.5}}});
    const Simulation simulation(builder.build(), {Eigen::Vector2d(2, 1), {0.0, 0.0}}, {0, 1},
                                {.sampling = Sampling::kSobol}, Splitting{});
    const Result result = simulation.run({.ntraj = 2048, .seed = 1});
    EXPECT_NEAR(result.mean("p", 1).real(), -0.6, 1e-6 + (5 * result.standard_error("p", 1)));
    EXPECT_NEAR(result.variance("p", 1), is_mean_field ? 0 : 0.64 + 0.25, 0.1);
    EXPECT_NEAR(result.bias("p", 1).first.real(), 0, 1e-6 + (5 * result.bias("p", 1).second));
  }
}

TEST(Run, AFirstPassage) {
  ModelBuilder builder;
  const Expr x = builder.variable("x");
  builder.add(Monitor{{}, {{x, 1}}});
  builder.add(Trigger{.when = x >= 1, .stop = true});
  const Simulation simulation(builder.build(), {Eigen::VectorXd::Ones(1), {0.0}}, {0, 1},
                              {.observables = {{"passed", {{x >= 1}}}}}, Splitting{0.1});
  expect_mean(simulation.run({.ntraj = 500, .seed = 1}), "passed", 1, std::erfc(std::numbers::sqrt2 / 2));
}

TEST(Run, ADecayAtTwoTimesAndInItsHybridState) {
  ModelBuilder builder;
  const Expr n = builder.variable("n");
  builder.add(Jump{{{1, lower()}}, 1, {.shift = {{n, 1}}}});
  const Request request{.densities = {{"clicks", {{1}}, {{n, {-0.5, 0.5, 1.5}}}}},
                        .hybrid_states = {{"state", {{n, {-0.5, 0.5, 1.5}}}}},
                        .correlations = {{"g", {{1, raise()}}, {{1, lower()}}}},
                        .spectra = {{"light", {{1, lower()}}, {0}, 0.0}}};
  const Result result =
      Simulation(builder.build(), {Eigen::Vector2d(0, 1), {0.0}}, even_times(12, 49), request).run({.ntraj = 1000});
  // Each bound is five standard errors.
  EXPECT_NEAR(result.density(0, 4)[0].real(), std::exp(-1.0), 0.08);
  EXPECT_NEAR(result.hybrid_state(0, 4, 0)(1, 1).real(), result.density(0, 4)[0].real(), 1e-12);
  EXPECT_NEAR(result.correlation("g", 4).real(), std::exp(-0.5), 0.08);
  EXPECT_NEAR(result.spectrum("light", 0), 4, 0.6);
}

// A driven, damped oscillator stays coherent, whatever unravels it.
TEST(Run, ALargeKetOnEveryPath) {
  const Eigen::MatrixXd a = annihilation(16);
  for (const Method& method : {Method(Adaptive{}), Method(Adaptive{.shortcuts = false}), Method(Splitting{0.01})}) {
    ModelBuilder builder;
    const auto [q, p] = builder.pair("q", "p");
    builder.classical_hamiltonian((p * p / 2) - cos(q));
    builder.hamiltonian({{0.5, a + a.transpose()}});
    const bool monitored = std::holds_alternative<Splitting>(method);
    builder.add(Jump{{{1, a}},
                     monitored ? 0.75 : 1,
                     {.flow = {{q, p}, {p, Expr::draw(0) - sin(q)}}, .duration = 0.3, .draws = {Draw::kNormal}}});
    if (monitored) builder.add(Monitor{{{0.5, a}}, {{p, cos(p)}}, 0.5});
    const Simulation simulation(builder.build(), {Eigen::VectorXd::Unit(16, 0), {Uniform{0, 1}, Samples{{0, 1}}}},
                                even_times(2, 5), full_request(16), method);
    const Result result = simulation.run({.ntraj = 50});
    EXPECT_NEAR(result.mean("n", 4).real(), std::pow(1 - std::exp(-1.0), 2), 1e-4);
    EXPECT_NEAR(result.rho(4).trace().real(), 1, 1e-13);
    EXPECT_NEAR(result.density(0, 4).sum().real(), 1, 1e-13);
  }
}

TEST(Run, PathsAndEventsAreThoseOfTheKeptTrajectories) {
  ModelBuilder builder;
  const Expr n = builder.variable("n");
  builder.add(Jump{{Term(1)}, 3, {.shift = {{n, 1}}}});
  for (const Sampling sampling : {Sampling::kRandom, Sampling::kSobol}) {
    const Request request{.keep_from = 5, .keep = 203, .sampling = sampling, .paths = {"n"}, .events = true};
    const Result result =
        Simulation(builder.build(), {Eigen::VectorXd::Ones(1), {Choice({0, 10}, {1, 3})}}, even_times(1, 4), request)
            .run({.ntraj = 203, .first = 5, .threads = 2});
    std::vector<double> path;
    std::vector<double> times;
    for (const Trajectory& kept : result.trajectories()) {
      path.insert(path.end(), kept.z.data(), kept.z.data() + kept.z.size());
      times.insert(times.end(), kept.event_times.begin(), kept.event_times.end());
    }
    EXPECT_GT(times.size(), 400);
    EXPECT_TRUE(std::ranges::equal(result.path("n"), path));
    EXPECT_EQ(result.events().value_or(Events()).times, times);
  }
}

TEST(Run, ThreadsAndNeighboursChangeNothing) {
  const Eigen::MatrixXd a = annihilation(30);
  ModelBuilder builder;
  const auto [q, p] = builder.pair("q", "p");
  builder.classical_hamiltonian((p * p / 2) + abs(q));
  builder.add(Coupling{{{1, a}}, q, 0.5});
  builder.add(Jump{{{exp(ComplexExpr(0, q)), a.transpose()}}, 1 + (q > 0)});
  builder.truncated({-1});
  const State start{Eigen::VectorXd::Unit(30, 2) + Eigen::VectorXd::Unit(30, 3), {Normal{0, 1}, 0.0}};
  const Simulation simulation(builder.build(), start, even_times(0.5, 30), full_request(30));
  ASSERT_TRUE(contains(simulation.explain(), "only the 2 occupied"));
  const Result one = simulation.run({.ntraj = 700, .seed = 3, .threads = 1});
  const Result three = simulation.run({.ntraj = 700, .seed = 3, .threads = 3});
  EXPECT_EQ(one.variance("a", 29), three.variance("a", 29));
  EXPECT_EQ(one.rho(29), three.rho(29));
  EXPECT_EQ(one.conditional_mean(0, 29), three.conditional_mean(0, 29));
  EXPECT_EQ(one.truncation(), 0);
  EXPECT_EQ(one.trajectories().at(37).psi,
            simulation.run({.ntraj = 1, .seed = 3, .first = 37}).trajectories().at(0).psi);
}

TEST(Run, AStiffModelTakesLongStepsAndAMonitorDephases) {
  ModelBuilder stiff;
  stiff.hamiltonian({{500, sigma_x()}});
  stiff.add(Jump{{{1, lower()}}, 1e6, {.shift = {{stiff.variable("n"), 1}}}});
  expect_mean(Simulation(stiff.build(), {Eigen::Vector2d(1, 0), {0.0}}, {0, 2}).run({.ntraj = 2000}), "n", 1, 2);

  ModelBuilder watched;
  watched.add(Monitor{{{Complex(0.3, 0.4), sigma_z()}}});
  watched.hamiltonian({{1e-3, sigma_x()}});
  const Simulation simulation(watched.build(), {Eigen::Vector2d(1, 1)}, {0, 2},
                              {.observables = {{"x", {{1, sigma_x()}}}}}, Splitting{0.5});
  expect_mean(simulation.run({.ntraj = 20000}), "x", 1, 1 / std::numbers::e);
}

TEST(Run, AFailureNamesItsTrajectoryAndKeepsThePrefix) {
  ModelBuilder builder;
  builder.add(Jump{{{1}}, 3.2 - builder.variable("x")});
  cqtraj::Run run(Simulation(builder.build(), {Eigen::Matrix<double, 1, 1>(1), {Normal{0, 1}}}, {0, 1}),
                  {.ntraj = 1'000'000, .threads = 2});
  ASSERT_TRUE(run.wait(60));
  EXPECT_TRUE(contains(message_of<SimulationError>([&] { run.rethrow(); }), "channels[0].rate is negative"));
  EXPECT_LT(run.snapshot().ntraj(), 20'000);
}

TEST(Run, StopsWhenAsked) {
  cqtraj::Run run(Simulation(spin_flip(), {Eigen::Vector2d(1, 0), {0.0, 0.0}}, {0, 1}),
                  {.ntraj = std::uint64_t{1} << 60});
  while (run.done() == 0) ASSERT_FALSE(run.wait(0.01));
  run.stop();
  EXPECT_TRUE(run.wait(60));
  EXPECT_EQ(run.snapshot().ntraj(), run.done());
}

}  // namespace
}  // namespace cqtraj::test
