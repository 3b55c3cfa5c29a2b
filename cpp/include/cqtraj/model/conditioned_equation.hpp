// The equation of the state that is conditioned on the classical record, without its normalisation:
//
//     dx = generator x dt + Σ signal_m x dy_m,      and x → Σ W p(Δ) jump(L) x at an event,
//
// where dy is the part of the monitors' records that z shows. The trace of x is the likelihood of the record, relative
// to that of pure noise. x is a density matrix, row after row, or a ket where the record hides nothing.
#pragma once

#include <cmath>
#include <span>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// For a map of density matrices that has so many entries.
inline void require_room_for_mixed_state(int dim, double entries) {
  if (static_cast<double>(dim) * dim > kMaxDimension || entries > kMaxProductEntries) {
    throw InputError(text("the conditioned state is mixed, and at the dimension ", dim, " its equation is too large"));
  }
}

/// ρ → A ρ B†.
inline Matrix sandwich(const Matrix& a, const Matrix& b) {
  const int dim = static_cast<int>(a.rows());
  require_room_for_mixed_state(dim, static_cast<double>(a.nonZeros()) * static_cast<double>(b.nonZeros()));
  std::vector<Eigen::Triplet<Complex>> entries;
  for_each_entry(a, [&](int i, int k, Complex left) {
    for_each_entry(b, [&](int j, int l, Complex right) {
      entries.emplace_back((i * dim) + j, (k * dim) + l, left * std::conj(right));
    });
  });
  return from_triplets(dim * dim, entries);
}

/// ρ → L ρ L†.
inline OperatorSum jump_map(const OperatorSum& op) {
  OperatorSum out(op.dim() * op.dim());
  for (const auto& [f, a] : op.parts()) {
    for (const auto& [g, b] : op.parts()) out.add(f * g, sandwich(a, b));
  }
  return out;
}

/// ρ → A ρ + ρ A†.
inline OperatorSum on_both_sides(const OperatorSum& op) {
  OperatorSum out(op.dim() * op.dim());
  const Matrix one = identity(op.dim());
  for (const auto& [f, a] : op.parts()) out.add(f, combine(1, sandwich(a, one), 1, sandwich(one, a)));
  return out;
}

/// A Hermitian matrix has the real coordinates Re ρ_ij + Im ρ_ij, in which Tr Mρ is the scalar product.
/// Calls `visit(row, column, value)` with the entries of a map on density matrices in those. They may repeat.
template <class Visitor>
void for_each_real_entry(const Matrix& map, int dim, Visitor visit) {
  for_each_entry(map, [&](int row, int column, Complex value) {
    if (value.real() != 0) visit(row, column, value.real());
    if (value.imag() != 0) visit(row, ((column % dim) * dim) + (column / dim), value.imag());
  });
}

struct ConditionedEquation {
  OperatorSum generator;
  std::vector<OperatorSum> signals;  ///< of each monitor

  /// `unseen` is the share of each channel's jumps that leave z where it is. For a ket, those count as seen.
  ConditionedEquation(const Model& model, std::span<const Expr> unseen, bool is_ket) : generator(model.dim) {
    generator.add(Complex(0, -1), model.hamiltonian);
    generator.add(-0.5, model.decay);
    for (const MonitorChannel& monitor : model.monitors) {
      generator.add(-0.5, monitor.op.adjoint_times(monitor.op));
      signals.emplace_back(model.dim).add(std::sqrt(monitor.efficiency), monitor.op);
    }
    if (!is_ket) {
      generator = on_both_sides(generator);
      for (OperatorSum& signal : signals) signal = on_both_sides(signal);
      for (const MonitorChannel& monitor : model.monitors) generator.add(1, jump_map(monitor.op));
    }
    for (std::size_t k = 0; k < model.jumps.size(); ++k) {
      const JumpChannel& jump = model.jumps[k];
      if (unseen[k].is(0)) continue;
      // One that leaves the state as it is only gives back its share of the decay.
      if (!is_ket) {
        generator.add(jump.rate * unseen[k], jump_map(jump.op));
      } else if (jump.op.all_of(is_uniform)) {
        generator.add(0.5 * jump.rate * unseen[k], jump.op.adjoint_times(jump.op));
      }
    }
  }
};

}  // namespace cqtraj::detail
