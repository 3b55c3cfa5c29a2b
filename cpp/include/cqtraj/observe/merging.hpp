// Adds the sums of some trajectories to those of others. Every block of a run passes through here.
#pragma once

#include <algorithm>

#include "cqtraj/observe/sums.hpp"

namespace cqtraj::detail {

template <class Item, class Join>
void merge_items(std::span<double> total, std::span<const double> other, Join join) {
  for (std::size_t i = 0; i < other.size() / kNumbersIn<Item>; ++i) {
    Item item = item_at<Item>(total, i);
    join(item, item_at<Item>(other, i));
    std::memcpy(&total[i * kNumbersIn<Item>], &item, sizeof item);
  }
}

// NOLINTBEGIN(misc-definitions-in-headers)
CQTRAJ_LINKED void merge(Merge rule, std::span<double> total, double count, std::span<const double> other,
                         double other_count) {
  if (count == 0 && rule == Merge::kWeighted) {
    std::ranges::copy(other, total.begin());
    return;
  }
  switch (rule) {
    case Merge::kSum:
      for (std::size_t i = 0; i < other.size(); ++i) total[i] += other[i];
      return;
    case Merge::kMoments:
      merge_items<Moment>(total, other, [&](Moment& a, const Moment& b) { a.merge(count, b, other_count); });
      return;
    case Merge::kWeighted:
      merge_items<WeightedMoment>(total, other, [](WeightedMoment& a, const WeightedMoment& b) { a.merge(b); });
      return;
  }
}

CQTRAJ_LINKED void Increments::add_to(Merge rule, std::vector<double>& total, double count, double own_count) const {
  if (!is_chunked) merge(rule, total, count, values, own_count);
  for (std::size_t i = 0; i < chunks.size(); ++i) {
    const std::size_t start = chunks[i] * kChunk;
    double* const to = &total[start];
    const double* const from = &values[i * kChunk];
    for (std::size_t k = 0, size = std::min(kChunk, total.size() - start); k < size; ++k) to[k] += from[k];
  }
}
// NOLINTEND(misc-definitions-in-headers)

}  // namespace cqtraj::detail
