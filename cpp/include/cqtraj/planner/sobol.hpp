// Hands out the coordinates of the Sobol points. The first ones are the most even, and go to what happens first.
#pragma once

#include <bit>
#include <vector>

#include "cqtraj/lanes/random.hpp"
#include "cqtraj/plan/direction_numbers.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// Later coordinates of a Sobol sequence are hardly more even than random numbers, so any further draws are random.
inline constexpr int kMostCoordinates = 128;

/// The direction numbers of the first dimensions by Sobol's recurrence, as look-up tables for each byte of an index.
inline std::vector<SobolPlan::ByBytes> sobol_digits(int dimensions) {
  std::vector<SobolPlan::ByBytes> tables(dimensions);
  const std::uint16_t* data = kDirectionNumbers;
  for (int dimension = 0; dimension < dimensions; ++dimension) {
    std::array<std::uint32_t, 32> m{};
    const unsigned polynomial = dimension == 0 ? 0 : *data++;
    const int degree = static_cast<int>(std::bit_width(polynomial)) - 1;
    for (int k = 0; k < 32; ++k) {
      m.at(k) = dimension == 0 ? 1 : k < degree ? *data++ : m.at(k - degree);
      for (int j = 1; k >= degree && j <= degree; ++j)
        m.at(k) ^= ((polynomial >> (degree - j)) & 1) * (m.at(k - j) << j);
      // The direction number is m / 2^(k + 1).
      std::uint32_t reversed = 0;
      for (int bit = 0; bit <= k; ++bit) reversed |= ((m.at(k) >> bit) & 1) << (k - bit);
      for (int byte = 0; byte < 256; ++byte) tables[dimension].at(k / 8).at(byte) ^= ((byte >> (k % 8)) & 1) * reversed;
    }
  }
  return tables;
}

/// Groups whole intervals into stretches of about equal length. A Sobol coordinate steers each noise in each stretch.
inline void cut_into_stretches(const Plan& plan, SobolPlan& out) {
  constexpr int kMostStretches = 16;
  int last = -1;
  double first = 0;
  for (std::size_t i = 1; i < plan.times.size(); ++i) {
    const double count = steps_in(plan.times[i - 1], plan.times[i], plan.dt);
    const double length = (plan.times[i] - plan.times[i - 1]) / count;
    const auto place_of = [&](std::int64_t k) {
      const double start = plan.times[i - 1] + (static_cast<double>(k) * length);
      return static_cast<int>((start + (length / 2) - plan.times.front()) / plan.span() * kMostStretches);
    };
    for (std::int64_t k = 0, end = 0; static_cast<double>(k) < count; k = end) {
      if (place_of(k) != std::exchange(last, place_of(k))) {
        out.stretches.push_back(0);
        out.first_intervals.push_back(first + static_cast<double>(k));
      }
      end = k + 1;
      for (auto stride = static_cast<std::int64_t>(std::bit_floor(static_cast<std::uint64_t>(count))); stride > 0;
           stride /= 2) {
        if (static_cast<double>(end + stride) <= count && place_of(end + stride - 1) == last) end += stride;
      }
      out.stretches.back() += static_cast<double>(end - k) * length;
    }
    first += count;
  }
}

inline SobolPlan plan_sobol(const Plan& plan) {
  SobolPlan out;
  const auto assign = [&](int stream, bool is_second, int event) {
    if (out.coordinates == kMostCoordinates) return;
    std::vector<int>& coordinates = out.of_stream[(2 * stream) + (is_second ? 1 : 0)];
    coordinates.resize(event + 1, -1);
    coordinates[event] = out.coordinates++;
  };
  if (plan.start.kets.size() > 1) assign(kChoiceStream, false, 0);
  // The start takes at most half of the coordinates, and the noises a quarter in each round, so that jumps get some.
  for (int i = 0; i < plan.model.named() && out.coordinates < kMostCoordinates / 2; ++i) {
    const Distribution& law = plan.start.classical[i];
    if (std::holds_alternative<Samples>(law) && !out.of_stream.contains(2 * kRowStream)) assign(kRowStream, false, 0);
    if (!std::holds_alternative<Samples>(law) && !std::holds_alternative<double>(law))
      assign(kFirstDrawStream + i, false, 0);
  }
  std::size_t draws = 0;
  for (const JumpPlan::Channel& channel : plan.jumps.channels) draws = std::max(draws, channel.kick.draws.size());
  if (plan.has_noise()) cut_into_stretches(plan, out);
  out.steered_noises = std::min(static_cast<int>(plan.monitors.noises.size()), kMostCoordinates / 4);
  for (int event = 0; event < kMostCoordinates; ++event) {
    for (int noise = 0; noise < out.steered_noises && event < std::ssize(out.stretches); ++noise) {
      assign(kFirstShapeStream + noise, false, event);
    }
    if (!plan.jumps.channels.empty()) assign(kChoiceStream, true, event);
    if (plan.model.all_jumps().size() > 1) assign(kChoiceStream, false, event + 1);
    for (int i = 0; std::cmp_less(i, draws); ++i) assign(kFirstDrawStream + i, false, event + 1);
  }
  out.digits = sobol_digits(out.coordinates);
  return out;
}

}  // namespace cqtraj::detail
