#pragma once

#include <optional>
#include <sstream>
#include <stdexcept>
#include <string>
#include <utility>

namespace cqtraj {

/// Bad input, found before any trajectory runs.
struct InputError : std::invalid_argument {
  using std::invalid_argument::invalid_argument;

  std::optional<int> channel;  ///< the one at fault, counted in the order of adding
};

/// The run would need more memory than Request::memory_limit allows.
struct MemoryLimitError : InputError {
  using InputError::InputError;
};

/// A failure that shows only while a trajectory runs.
struct SimulationError : std::runtime_error {
  using std::runtime_error::runtime_error;

  std::optional<int> channel;  ///< the one at fault, counted in the order of adding
  std::string failure;         ///< the message without the trajectory's index
};

namespace detail {

/// Why a trajectory cannot go on, in the user's terms.
struct Fault {
  std::string cause;
  std::optional<int> channel;

  Fault(std::string words, std::optional<int> source = {}) : cause(std::move(words)), channel(source) {}
  Fault(const char* words) : cause(words) {}
};

/// Prints its arguments one after the other, for messages.
template <class... Parts>
[[gnu::cold, gnu::noinline]] std::string text(const Parts&... parts) {
  std::ostringstream out;
  (out << ... << parts);
  return out.str();
}

}  // namespace detail
}  // namespace cqtraj
