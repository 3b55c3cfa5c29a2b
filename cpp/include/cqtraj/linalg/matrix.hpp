// The types and limits that the description of a model shares with the engine.
#pragma once

#include <Eigen/SparseCore>
#include <complex>
#include <cstdint>

namespace cqtraj {

using Complex = std::complex<double>;
using Matrix = Eigen::SparseMatrix<Complex, Eigen::RowMajor>;

/// A pack of kets of this dimension already takes up to half a gigabyte.
inline constexpr int kMaxDimension = 1 << 22;
/// The most classical variables of a model, and the most draws of a jump. A pack of so many takes 256 kB.
inline constexpr int kMaxVariables = 4096;

/// The distribution of a random number that a jump draws.
enum class Draw : std::uint8_t { kUniform, kNormal, kExponential };

}  // namespace cqtraj
