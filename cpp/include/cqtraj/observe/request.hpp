// What a run is asked to report, beside the moments of the classical variables.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/model/description.hpp"
#include "cqtraj/plan/method.hpp"

namespace cqtraj {

struct Observable {
  std::string name;
  Operator op;
};

/// The integral of Tr[op ρ] over each bin. A bin holds its lower edge, and the last one both.
struct Density {
  std::string name;
  Operator op;
  std::vector<std::pair<Expr, std::vector<double>>> edges;  ///< for one or more variables
};

/// The moments of a classical quantity, with each trajectory weighted by the expectation of a positive operator.
struct Conditional {
  std::string name;
  ComplexExpr value;
  Operator on;
};

/// The integral of ρ itself over each bin.
struct HybridState {
  std::string name;
  std::vector<std::pair<Expr, std::vector<double>>> edges;
};

/// <left(at) a(t) b(at)>, from one of the output times on. That is the first, unless another is given.
struct Correlation {
  std::string name;
  Operator a;
  Operator b;
  std::optional<double> at = {};
  Operator left = {};  ///< left empty for the identity
  /// The levels from which b, or the adjoint of `left`, would lead out of a truncated space.
  std::vector<int> cut_levels = {};
};

/// The spectrum of a value's fluctuations about its mean, at angular frequencies, from the output time `at` on.
/// Without `at`, the first third of the run is left out, so that the start is forgotten.
struct Spectrum {
  std::string name;
  Operator value;
  std::vector<double> frequencies;
  std::optional<double> at = {};
  bool current = false;              ///< if so, it is the spectrum of a classical value's rate of change
  std::vector<int> cut_levels = {};  ///< as for a Correlation
};

/// Averages over time, from the output time with the index `first` on.
struct Stationary {
  std::size_t first;
  std::vector<std::string> counters = {};  ///< the variables whose growth is wanted in place of their average
};

namespace detail {

/// What only the Python package asks for.
struct PackageRequest {
  int tick_halvings = 0;  ///< see TickRequest
  bool ticks_are_outputs = false;
};

}  // namespace detail

struct Request {
  std::vector<Observable> observables = {};
  std::vector<Density> densities = {};
  std::vector<Conditional> conditionals = {};
  bool store_rho = false;
  std::uint64_t keep_from = 0;  ///< the index of the first trajectory that is kept whole
  std::uint64_t keep = 0;       ///< how many trajectories are kept whole
  /// In bytes: for the result, for all the threads' copies of its sums, and for the working arrays of each thread.
  double memory_limit = 4.0 * (1 << 30);
  /// Whether the run measures its own bias. It does unless the method is Euler, which is meant to have one.
  std::optional<bool> check = {};
  Sampling sampling = Sampling::kRandom;
  std::vector<HybridState> hybrid_states = {};
  std::vector<Correlation> correlations = {};
  std::vector<Spectrum> spectra = {};
  std::optional<Stationary> stationary = {};
  std::vector<std::string> paths = {};  ///< the variables and observables to record in every trajectory
  bool events = false;                  ///< whether to record every event's time and channel
  detail::PackageRequest package = {};
};

}  // namespace cqtraj
