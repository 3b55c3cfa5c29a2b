// The levels at which a truncated space is cut off.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// How many of a subsystem's last levels to watch: those from which an operator would lead out of the space, had it not
/// been truncated. Under a symmetry, such as the parity that a² conserves, they may be full while the very last level
/// is empty.
inline int depth_of_top(const std::vector<const OperatorSum*>& operators, int size, int stride) {
  int depth = 1;
  int period = 0;
  std::vector<double> bands;
  for (const OperatorSum* op : operators) {
    for (const OperatorSum::Part& part : op->parts()) {
      bands.assign(size, 0);
      for_each_entry(part.matrix, [&](int row, int column, Complex value) {
        const int rise = ((row / stride) % size) - ((column / stride) % size);
        period = std::gcd(period, rise);
        if (rise > 0) bands[rise] = std::max(bands[rise], std::abs(value));
      });
      // A band that is ten times weaker than the strongest carries a hundredth of the population.
      const double strong = 0.1 * *std::max_element(bands.begin(), bands.end());
      for (int rise = depth + 1; 2 * rise <= size; ++rise) depth = bands[rise] > strong ? rise : depth;
    }
  }
  return std::max(depth, period < size - 1 ? period : 1);
}

/// The levels in which any subsystem larger than a qubit is at its top, and always the very last level.
inline std::vector<int> top_of_subsystems(const Model& model, const std::vector<int>& dims) {
  std::vector<const OperatorSum*> operators = {&model.hamiltonian};
  for (const JumpChannel& jump : model.jumps) operators.push_back(&jump.op);
  for (const MonitorChannel& monitor : model.monitors) operators.push_back(&monitor.op);
  std::vector<int> levels = {model.dim - 1};
  int stride = model.dim;
  for (const int size : dims) {
    stride /= size;
    const int lowest = size > 2 ? size - depth_of_top(operators, size, stride) : size;
    for (int level = 0; level < model.dim; ++level) {
      if ((level / stride) % size >= lowest) levels.push_back(level);
    }
  }
  return levels;
}

}  // namespace cqtraj::detail
