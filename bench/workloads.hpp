// The five benchmark workloads, written with the C++ builder.
#pragma once

#include <cmath>
#include <unsupported/Eigen/KroneckerProduct>
#include <vector>

#include "cqtraj/cqtraj.hpp"

namespace workloads {

using cqtraj::Coupling;
using cqtraj::Jump;
using cqtraj::Matrix;
using cqtraj::Method;
using cqtraj::Simulation;

inline std::vector<double> linspace(double end, int count) {
  std::vector<double> out(count);
  for (int i = 0; i < count; ++i) out[i] = end * i / (count - 1);
  return out;
}

inline Matrix identity(int dim) {
  Matrix out(dim, dim);
  out.setIdentity();
  return out;
}

inline Matrix lowering(int dim) {
  Matrix out(dim, dim);
  for (int n = 1; n < dim; ++n) out.insert(n - 1, n) = std::sqrt(n);
  return out;
}

inline Matrix raising(int dim) { return lowering(dim).transpose(); }
inline Matrix kron(const Matrix& a, const Matrix& b) { return Eigen::kroneckerProduct(a, b); }
inline Matrix ground() { return lowering(2) * raising(2); }
inline Matrix excited() { return raising(2) * lowering(2); }
inline Matrix sigma_x() { return lowering(2) + raising(2); }
inline Matrix sigma_z() { return ground() - excited(); }
inline Eigen::VectorXd basis(int dim, int level) { return Eigen::VectorXd::Unit(dim, level); }

/// A free particle in a linear field, which it feels through two operators.
inline cqtraj::Model in_field(const Matrix& pushed_down, const Matrix& pushed_up, double tau) {
  cqtraj::ModelBuilder builder;
  const auto [q, p] = builder.pair("q", "p");
  builder.classical_hamiltonian(p * p / 2);
  builder.add(Coupling{{{1, pushed_down}}, q, tau});
  builder.add(Coupling{{{1, pushed_up}}, -q, tau});
  return builder.build();
}

inline Simulation stern_gerlach(const Method& method = {}) {
  return {in_field(ground(), excited(), 0.01),
          {Eigen::Vector2d(1, 1), {0.0, 0.0}},
          linspace(0.1, 101),
          {.observables = {{"u0", {{1, ground()}}}}},
          method};
}

inline Simulation oscillator(int dim = 256) {
  return {in_field(lowering(dim), raising(dim), 0.1),
          {basis(dim, 12) + basis(dim, 16), {0.0, 0.0}},
          linspace(0.5, 51),
          {.observables = {{"n", {{1, Matrix(raising(dim) * lowering(dim))}}}}}};
}

inline Simulation anharmonic(const Method& method = {}) {
  cqtraj::ModelBuilder builder;
  const auto [q, p] = builder.pair("q", "p");
  builder.classical_hamiltonian((p * p / 2) + (q * q / 2) + (0.05 * pow(q, 4)));
  builder.hamiltonian({{q, sigma_z()}, {0.75, sigma_x()}});
  builder.add(Jump{{{1, raising(2)}}, 1 + (0.5 * cos(q)), {.shift = {{p, -0.3}}}});
  builder.add(Jump{{{1, lowering(2)}}, 0.4, {.shift = {{p, 0.3}}}});
  const cqtraj::Normal spread{0, 0.5};
  return {builder.build(),
          {basis(2, 0), {spread, spread}},
          linspace(4, 41),
          {.observables = {{"u0", {{1, ground()}}}}},
          method};
}

inline Simulation cavity() {
  const Matrix a = kron(lowering(20), identity(2));
  const Matrix s = kron(identity(20), lowering(2));
  const Matrix number = a.adjoint() * a;
  const Matrix half = Matrix(a.adjoint() * s) + a;
  cqtraj::ModelBuilder builder;
  builder.hamiltonian({{0.5, number}, {1, half}, {1, Matrix(half.adjoint())}});
  builder.add(Jump{{{1, a}}});
  builder.add(Jump{{{1, s}}, 0.2});
  return {builder.build(), {basis(40, 0)}, linspace(10, 101), {.observables = {{"n", {{1, number}}}}}};
}

inline Simulation chain(int sites = 10) {
  const auto at = [&](const Matrix& op, int site) {
    return kron(kron(identity(1 << site), op), identity(1 << (sites - 1 - site)));
  };
  cqtraj::ModelBuilder builder;
  cqtraj::Operator hamiltonian;
  for (int site = 0; site < sites; ++site) {
    hamiltonian.emplace_back(1, at(sigma_x(), site));
    if (site > 0) hamiltonian.emplace_back(1, Matrix(at(sigma_z(), site - 1) * at(sigma_z(), site)));
    builder.add(Jump{{{1, at(raising(2), site)}}, 0.1});
  }
  builder.hamiltonian(hamiltonian);
  return {builder.build(), {basis(1 << sites, 0)}, linspace(5, 51), {.observables = {{"z", {{1, at(sigma_z(), 0)}}}}}};
}

inline Simulation monitored_qubit() {
  cqtraj::ModelBuilder builder;
  builder.hamiltonian({{0.5, sigma_x()}});
  builder.add(cqtraj::Monitor{{{0.6, sigma_z()}}, {{builder.variable("y"), 1}}});
  return {builder.build(),
          {basis(2, 0), {0.0}},
          linspace(3, 31),
          {.observables = {{"z", {{1, sigma_z()}}}}},
          cqtraj::Splitting{0.01}};
}

}  // namespace workloads
