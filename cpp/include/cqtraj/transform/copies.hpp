// A model on several copies of its Hilbert space, side by side. All copies see the same jumps and the same records.
#pragma once

#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// The block-diagonal matrix that has weights[k] times the given one in its k-th block.
inline Matrix in_blocks(const Matrix& matrix, const std::vector<double>& weights) {
  const int dim = static_cast<int>(matrix.rows());
  std::vector<Eigen::Triplet<Complex>> entries;
  for (int k = 0; k < std::ssize(weights); ++k) {
    if (weights[k] == 0) continue;
    for_each_entry(matrix, [&](int row, int column, Complex value) {
      entries.emplace_back((k * dim) + row, (k * dim) + column, weights[k] * value);
    });
  }
  return from_triplets(dim * static_cast<int>(weights.size()), entries);
}

inline OperatorSum in_blocks(const OperatorSum& op, const std::vector<double>& weights) {
  OperatorSum out(op.dim() * static_cast<int>(weights.size()));
  for (const auto& [coefficient, matrix] : op.parts()) out.add(coefficient, in_blocks(matrix, weights));
  return out;
}

/// Every operator that acts on the ket, in a fixed order.
inline std::vector<OperatorSum*> operators_in(Model& model) {
  std::vector<OperatorSum*> found = {&model.hamiltonian, &model.decay};
  for (MonitorChannel& monitor : model.monitors) found.push_back(&monitor.op);
  for (JumpChannel* jump : model.all_jumps()) found.push_back(&jump->op);
  return found;
}

/// The model with each operator acting on every copy alike. The run of the original model already checks its energies
/// for discontinuities, so this one does not.
inline Model on_copies(Model model, int copies) {
  for (OperatorSum* op : operators_in(model)) *op = in_blocks(*op, std::vector(copies, 1.0));
  const std::vector<int> top_levels = model.top_levels;
  for (int k = 1; k < copies; ++k) {
    for (const int level : top_levels) model.top_levels.push_back((k * model.dim) + level);
  }
  model.dim *= copies;
  model.continuities.clear();
  return model;
}

}  // namespace cqtraj::detail
