// Tabulates the maps of gaps, where many gaps or many records share them. That needs a linear law for z, and operators
// that do not read z. The map is then a series in Hermite polynomials of ξ, whose coefficients are matrices.
#pragma once

#include <algorithm>
#include <bit>
#include <map>
#include <optional>
#include <vector>

#include "cqtraj/filter/noisy_walk.hpp"

namespace cqtraj::detail {

class GapTables {
 public:
  explicit GapTables(FilterTools& tools) : tools_(tools), plan_(tools.plan), equation_(tools.equation) {
    const auto reads = [](const std::vector<Expr>& all, unsigned what) {
      return std::ranges::any_of(all, [what](const Expr& e) { return e.uses(what); });
    };
    serves_ = plan_.rank > 0 && plan_.is_linear && !equation_.is_ket && equation_.size <= kLargestTable &&
              tools.model.triggers.empty() && plan_.size == tools.model.named() &&
              !reads(equation_.coefficients, kUsesVariable);
    is_steady_ = !reads(plan_.motion, kUsesTime) && !reads(equation_.coefficients, kUsesTime);
  }

  /// The table of the gap that ends at each sample, or null.
  std::vector<const GapTable*> of_gaps;

  /// Finds them for times that so many records have. Returns whether there are any.
  bool prepare(std::span<const double> times, std::size_t records) {
    // Making a table takes as long as this many gaps take without one.
    const std::size_t worthwhile = 8 * static_cast<std::size_t>(equation_.size);
    constexpr std::size_t kMostLengths = 16;
    constexpr std::size_t kMostEntries = 20'000'000;
    if (!serves_ || std::exchange(times_, times.data()) == times.data()) return has_any_;
    has_any_ = false;
    of_gaps.assign(times.size(), nullptr);
    if (!is_steady_ || made_.size() > times.size() + kMostLengths) made_.clear(), entries_ = 0;
    std::vector<std::pair<double, std::size_t>> uses;  // of the first few lengths
    const auto uses_of = [&](double length) {
      return std::ranges::find(uses, length, &decltype(uses)::value_type::first);
    };
    for (std::size_t k = 1; is_steady_ && k < times.size(); ++k) {
      const auto found = uses_of(rounded(times[k] - times[k - 1]));
      if (found != uses.end()) ++found->second;
      if (found == uses.end() && uses.size() < kMostLengths) uses.emplace_back(rounded(times[k] - times[k - 1]), 1);
    }
    for (std::size_t k = 1; k < times.size() && (is_steady_ || records >= worthwhile); ++k) {
      const Piece gap =
          is_steady_ ? Piece{0, rounded(times[k] - times[k - 1])} : Piece{times[k - 1], times[k] - times[k - 1]};
      const auto found = uses_of(gap.length);
      const std::size_t own = found == uses.end() ? 1 : found->second;
      // A small system has its table either way, so that a record gives the same digits alone as among others.
      if (records * own < worthwhile && !(own > 2 && equation_.size <= kQubit)) continue;
      const auto [place, is_new] = made_.try_emplace(is_steady_ ? gap.length : gap.start);
      if (is_new && entries_ < kMostEntries) place->second = make(gap);
      if (place->second) of_gaps[k] = &*place->second, has_any_ = true;
    }
    return has_any_;
  }

 private:
  /// Evenly spaced times differ by their rounding, so lengths are told apart by their first 32 bits.
  static double rounded(double length) {
    constexpr std::uint64_t kHalf = 1 << 19;
    return std::bit_cast<double>((std::bit_cast<std::uint64_t>(length) + kHalf) & ~((2 * kHalf) - 1));
  }

  std::optional<GapTable> make(const Piece& gap) {
    constexpr double kTolerance = 1e-8;
    tools_.poll();
    const Record& first = tools_.request.records[0];
    if (scales_.empty()) scales_ = usual_changes(tools_.model, first);
    GapTable table;
    table.origin.assign(first.z.begin(), first.z.begin() + plan_.size);
    // The pieces are chosen for samples that are neither equal nor at rest.
    Bridge bridge;
    bridge.pieces = {gap};
    for (int i = 0; i < plan_.size; ++i) {
      bridge.from.push_back(table.origin[i] + scales_[i]);
      bridge.to.push_back(table.origin[i] - scales_[i]);
    }
    std::vector<Bridge*> pending = {&bridge};
    tools_.pieces.resolve(pending, scales_, kTolerance);
    if (!(bridge.step_error <= kTolerance) || !add_law(bridge, table) || !add_blocks(bridge, table))
      return std::nullopt;
    entries_ += table.blocks.size() + table.response.size();
    return table;
  }

  /// The law is linear, so one bridge for each input gives it.
  bool add_law(Bridge bridge, GapTable& table) const {
    const std::size_t noisy = plan_.noisy.size();
    const int inputs = 1 + plan_.size + plan_.rank;
    table.response.resize(static_cast<std::size_t>(plan_.rank + plan_.size) * inputs);
    Bridge* const pointer = &bridge;
    for (int k = 0; k < inputs; ++k) {
      bridge.from = bridge.to = table.origin;
      const int moved = k == 0 ? 0 : k <= plan_.size ? k - 1 : plan_.noisy[k - 1 - plan_.size];
      // A step that is as large as the offset loses no digits to it.
      if (k > 0) bridge.to[moved] += scales_[moved] + std::abs(table.origin[moved]);
      if (k <= plan_.size) bridge.from = bridge.to;
      tools_.solver->solve({&pointer, 1});
      Point outputs = bridge.innovation;
      for (int i = 0; i < plan_.size; ++i) outputs.push_back(bridge.last_node()[i] - bridge.from[i]);
      for (std::size_t row = 0; row < outputs.size(); ++row) {
        double* const own = &table.response[row * inputs];
        own[k] = k == 0 ? outputs[row] : (outputs[row] - own[0]) / (bridge.to[moved] - table.origin[moved]);
      }
    }
    table.allowance = tools_.request.atol;
    for (std::size_t a = 0; a < noisy; ++a) {
      const double diagonal = bridge.covariance[a * (noisy + 1)];
      const bool is_row = std::cmp_less(a, plan_.rank);
      table.allowance[plan_.noisy[a]] += is_row ? kInfinity : 10 * std::sqrt(std::abs(diagonal));
      if (is_row) table.log_constant -= std::log(std::sqrt(2 * std::numbers::pi) * diagonal);
    }
    return std::isfinite(table.log_constant);
  }

  /// Projects the exact map on the polynomials by Gauss's rule.
  bool add_blocks(const Bridge& bridge, GapTable& table) const {
    // Stronger signals need long series, whose terms cancel.
    constexpr double kStrongest = 1.5;
    constexpr double kMostNodes = 600;
    double strength = 0;
    for (int a = 0; a < plan_.rank; ++a) {
      if (tools_.map.strength(bridge, a) > 0) table.components.push_back(a);
      strength = std::hypot(strength, tools_.map.strength(bridge, a));
    }
    if (!(strength <= kStrongest)) return false;
    // The first term that is left out has the mean zero, and this root mean square.
    for (double next = strength; next > 3e-8;) next *= strength / std::sqrt(++table.degree + 1);
    const auto count = static_cast<int>(table.components.size());
    if (std::pow(table.degree + 1, count) > kMostNodes) return false;
    std::vector<std::vector<int>> terms = {{}};
    for (int a = 0; a < count; ++a) {
      for (const std::vector<int>& known : std::exchange(terms, {})) {
        for (int n = 0; n + std::reduce(known.begin(), known.end()) <= table.degree; ++n)
          terms.emplace_back(known).push_back(n);
      }
    }
    for (const std::vector<int>& term : terms) append(table.orders, term);

    const std::size_t size = equation_.size;
    table.blocks.resize(terms.size() * size * size);
    std::optional<double> log_scale;
    Errors errors;
    for (const QuadratureNode& node : gauss_hermite(table.degree + 1, count)) {
      Point innovation(plan_.rank);
      Point weights(terms.size(), node.weight);
      for (int a = 0; a < count; ++a) {
        const Point values = hermite_values(innovation[table.components[a]] = node.point[a], table.degree);
        for (std::size_t k = 0; k < terms.size(); ++k)
          weights[k] *= values[terms[k][a]] / std::sqrt(std::tgamma(terms[k][a] + 1));
      }
      for (std::size_t column = 0; column < size; ++column) {
        ScaledVector image{Point(size)};
        image.x[column] = 1;
        tools_.map.apply(bridge, innovation, {}, image, errors);
        if (!log_scale) log_scale = equation_.log_trace(image);
        const double factor = std::exp(image.log_scale - *log_scale);
        for (std::size_t k = 0; k < terms.size() * size; ++k)
          table.blocks[(k * size) + column] += weights[k / size] * factor * image.x[k % size];
      }
    }
    table.log_constant += log_scale.value_or(0);
    // Between two rescalings, no level may leave the range of a double.
    for (std::size_t column = 0; column < size; column += equation_.dim + 1) {
      double trace = 0;
      for (std::size_t row = 0; row < size; row += equation_.dim + 1) trace += table.blocks[(row * size) + column];
      if (!(std::abs(std::log(trace)) < 20)) return false;
    }
    return errors.random + errors.systematic < 1e-8;
  }

  FilterTools& tools_;
  const BridgePlan& plan_;
  const RealEquation& equation_;
  bool serves_;  ///< whether the model is of the kind
  bool is_steady_;
  Point scales_;
  std::map<double, std::optional<GapTable>>
      made_;                       ///< by the gap's length if the model is steady, or else by its start
  std::size_t entries_ = 0;        ///< of those
  const double* times_ = nullptr;  ///< for which `of_gaps` stands
  bool has_any_ = false;
};

}  // namespace cqtraj::detail
