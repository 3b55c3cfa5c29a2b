// The Stern-Gerlach model from C++. It fails if the mean momentum is not the exact one.
#include <cmath>
#include <cqtraj/cqtraj.hpp>
#include <exception>
#include <iostream>

int main() try {
  const Eigen::Matrix2d up{{1, 0}, {0, 0}};
  const Eigen::Matrix2d down{{0, 0}, {0, 1}};

  cqtraj::ModelBuilder builder;
  const auto [q, p] = builder.pair("q", "p");
  builder.classical_hamiltonian(p * p / 2);
  builder.add(cqtraj::Coupling{.op = {{1, up}}, .h = q, .tau = 0.01});
  builder.add(cqtraj::Coupling{.op = {{1, down}}, .h = -q, .tau = 0.01});

  const cqtraj::State start{.quantum = Eigen::Vector2d(2, 1), .classical = {0.0, 0.0}};
  const cqtraj::Simulation simulation(builder.build(), start, {0, 0.05, 0.1});
  const cqtraj::Result result = simulation.run({.ntraj = 100'000, .seed = 1});

  const double mean = result.mean("p", 2).real();
  const double error = result.standard_error("p", 2);
  std::cout << "<p> = " << mean << " +- " << error << " (exact: -0.06)\n";
  return std::abs(mean + 0.06) < 5 * error ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
