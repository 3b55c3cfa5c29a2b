// The types and limits that the description of a model shares with the engine.
#pragma once

#include <Eigen/SparseCore>
#include <complex>
#include <cstdint>

namespace cqtraj {

using Complex = std::complex<double>;
using Matrix = Eigen::SparseMatrix<Complex, Eigen::RowMajor>;

inline constexpr int kMaxDimension = 1 << 22;
inline constexpr int kMaxVariables = 4096;

enum class Draw : std::uint8_t { kUniform, kNormal, kExponential };

}  // namespace cqtraj
