// What trajectories add up to: arrays of doubles, each with a rule for merging.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/continuation.hpp"
#include "cqtraj/linked.hpp"
#include "cqtraj/observe/moments.hpp"
#include "cqtraj/observe/recording.hpp"
#include "cqtraj/observe/trajectory.hpp"

namespace cqtraj::detail {

enum class Merge : std::uint8_t {
  kSum,
  kMoments,  ///< every three numbers are a Moment
  kWeighted  ///< every nine are a WeightedMoment
};

/// One array of a result.
struct ArrayPlan {
  std::string kind;  ///< the kind of the output that fills the array
  std::string name;
  Merge merge;
  std::vector<std::size_t> shape;
  bool has_errors;  ///< whether error bars are computed from it; Sobol sampling then keeps each scramble apart

  ArrayPlan(std::string_view of_kind, std::string called, Merge rule, std::vector<std::size_t> lengths,
            bool errors = false)
      : kind(of_kind), name(std::move(called)), merge(rule), shape(std::move(lengths)), has_errors(errors) {}

  [[nodiscard]] std::size_t size() const {
    std::size_t out = 1;
    for (const std::size_t length : shape) out *= length;
    return out;
  }
};

/// The number of doubles in a struct that holds nothing else.
template <class Item>
inline constexpr std::size_t kNumbersIn = sizeof(Item) / sizeof(double);

/// The item with the given index, in an array of such structs.
template <class Item>
Item item_at(std::span<const double> array, std::size_t index) {
  Item item;
  std::memcpy(static_cast<void*>(&item), &array[index * kNumbersIn<Item>], sizeof item);
  return item;
}

/// Adds the array of `other_count` trajectories to that of `count`. Defined in merging.hpp.
CQTRAJ_LINKED void merge(Merge rule, std::span<double> total, double count, std::span<const double> other,
                         double other_count);

/// The same for sums that have been divided by their counts, as files hold them.
inline void merge_means(std::span<double> mean, double count, std::span<const double> other, double other_count) {
  const double share = other_count / (count + other_count);
  for (std::size_t i = 0; i < other.size(); ++i) mean[i] += share * (other[i] - mean[i]);
}

/// What a block of trajectories adds to an array: values for all of it, for none of it, or for some of its chunks.
struct Increments {
  /// The doubles in a chunk, which make one cache line.
  static constexpr std::size_t kChunk = 8;

  bool is_chunked = false;
  std::vector<std::size_t> chunks = {};
  std::vector<double> values = {};

  template <class Item>
  static Increments of(const std::vector<Item>& items) {
    Increments out{.values = std::vector<double>(items.size() * kNumbersIn<Item>)};
    if (!items.empty()) std::memcpy(out.values.data(), items.data(), items.size() * sizeof(Item));
    return out;
  }

  /// The Moments of so many samples each.
  static Increments of(std::span<const CentredSums> sums, double count) {
    std::vector<Moment> moments(sums.size());
    std::ranges::transform(sums, moments.begin(), [count](const CentredSums& one) { return one.moment(count); });
    return of(moments);
  }

  /// Defined in merging.hpp.
  CQTRAJ_LINKED void add_to(Merge rule, std::vector<double>& total, double count, double own_count) const;
};

struct BlockSums {
  std::uint64_t count = 0;
  std::vector<Increments> arrays;
  std::vector<Trajectory> kept;
  std::uint64_t group = 0;
  std::vector<Continuation> final_states = {};  ///< of a pilot's trajectories
  std::shared_ptr<const BlockEvents> events = {};
};

}  // namespace cqtraj::detail
