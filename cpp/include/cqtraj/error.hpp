#pragma once

#include <sstream>
#include <stdexcept>
#include <string>

namespace cqtraj {

/// Bad input, found before any trajectory runs.
struct InputError : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// A failure that shows only while a trajectory runs.
struct SimulationError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

namespace detail {

/// Prints its arguments one after the other, for messages.
template <class... Parts>
[[gnu::cold, gnu::noinline]] std::string text(const Parts&... parts) {
  std::ostringstream out;
  (out << ... << parts);
  return out.str();
}

}  // namespace detail
}  // namespace cqtraj
