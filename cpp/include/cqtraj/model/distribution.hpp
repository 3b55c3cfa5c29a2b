// How a classical variable can start.
#pragma once

#include <variant>
#include <vector>

namespace cqtraj {

struct Normal {
  double mean;
  double std;
};

struct Uniform {
  double low;
  double high;
};

/// Equally likely values. All the samples of one state are drawn by the same row.
struct Samples {
  std::vector<double> values;
};

using Distribution = std::variant<double, Normal, Uniform, Samples>;

}  // namespace cqtraj
