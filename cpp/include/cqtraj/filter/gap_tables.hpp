// Tabulates the maps of gaps, where many gaps or many records share them. That needs a linear law for z, and operators
// that do not read z. The map is then a series in Hermite polynomials of ξ, whose coefficients are matrices.
#pragma once

#include <algorithm>
#include <bit>
#include <map>
#include <optional>
#include <vector>

#include "cqtraj/filter/gap_map.hpp"
#include "cqtraj/filter/gap_pieces.hpp"

namespace cqtraj::detail {

/// The mean size of each variable's changes from one sample to the next, or a guess where it has none.
inline Point usual_changes(const Model& model, const Record& record) {
  const std::size_t named = model.named();
  const auto gaps = static_cast<double>(record.times.size());
  Point start(record.z.begin(), record.z.begin() + model.named());
  start.resize(model.declared());
  Point out(start.size());
  for (std::size_t i = 0; i < out.size(); ++i) {
    double total = 0;
    for (std::size_t k = named + i; i < named && k < record.z.size(); k += named)
      total += std::abs(record.z[k] - record.z[k - named]);
    out[i] = total / gaps;
    if (out[i] > 0) continue;
    const double speed = std::abs(evaluate({model.velocity[i]}, record.times[0], start)[0]);
    out[i] = std::max(std::abs(start[i]), (record.times.back() - record.times[0]) / gaps * speed);
    if (!(out[i] > 0)) out[i] = 1;
  }
  return out;
}

class GapTables {
 public:
  /// The table of the gap that starts at each sample, or null. It is empty if the model has no tables.
  std::vector<const GapTable*> of_gaps;
  bool is_complete = false;  ///< whether every gap has a table

  GapTables(const Model& model, const FilterRequest& request, const BridgePlan& plan, const RealEquation& equation,
            BridgeSolver& solver, GapPieces& pieces, GapMap& map)
      : model_(model),
        request_(request),
        plan_(plan),
        equation_(equation),
        solver_(solver),
        pieces_(pieces),
        map_(map) {
    // For a larger state, dense blocks cost more than sparse exponentials.
    constexpr int kLargestState = 36;
    const auto reads_time = [](const Expr& e) { return e.uses(kUsesTime); };
    serves_ = plan.is_linear && plan.observed == plan.rank && !equation.is_ket && equation.size <= kLargestState &&
              model.triggers.empty() && plan.size == model.named() && variables_in(equation.coefficients).empty();
    is_steady_ =
        std::ranges::none_of(plan.motion, reads_time) && std::ranges::none_of(equation.coefficients, reads_time);
  }

  /// Fills `of_gaps`, for times that so many records have.
  void prepare(std::span<const double> times, std::size_t records) {
    // Making a table takes as long as this many gaps take without one.
    const std::size_t worthwhile = 8 * static_cast<std::size_t>(equation_.size);
    constexpr std::size_t kMostLengths = 16;
    if (!serves_ || std::exchange(times_, times.data()) == times.data()) return;
    of_gaps.assign(times.size() - 1, nullptr);
    if (!is_steady_ || made_.size() > times.size() + kMostLengths) made_.clear(), entries_ = 0;
    std::map<double, std::size_t> uses;  // of the first few lengths
    const auto length_of = [&](std::size_t k) { return rounded(times[k + 1] - times[k]); };
    for (std::size_t k = 0; is_steady_ && k < of_gaps.size(); ++k) {
      if (uses.size() < kMostLengths || uses.contains(length_of(k))) ++uses[length_of(k)];
    }
    for (std::size_t k = 0; k < of_gaps.size() && (is_steady_ || records >= worthwhile); ++k) {
      const auto found = uses.find(length_of(k));
      const std::size_t own = found == uses.end() ? 1 : found->second;
      // A qubit has its table either way, so that a record gives the same digits alone as among others.
      if (records * own >= worthwhile || (own > 2 && equation_.size <= kQubit))
        of_gaps[k] = table_of(is_steady_ ? Piece{0, length_of(k)} : Piece{times[k], times[k + 1] - times[k]});
    }
    is_complete = std::ranges::count(of_gaps, nullptr) == 0;
  }

 private:
  /// Evenly spaced times differ by their rounding, so lengths are told apart by their first 32 bits.
  static double rounded(double length) {
    constexpr std::uint64_t kHalf = 1 << 19;
    return std::bit_cast<double>((std::bit_cast<std::uint64_t>(length) + kHalf) & ~((2 * kHalf) - 1));
  }

  const GapTable* table_of(const Piece& gap) {
    constexpr double kTolerance = 1e-8;
    // That is 160 MB.
    constexpr Eigen::Index kMostEntries = 20'000'000;
    const auto [place, is_new] = made_.try_emplace(is_steady_ ? gap.length : gap.start);
    if (is_new && entries_ < kMostEntries) {
      const Record& first = request_.records[0];
      if (scales_.empty()) scales_ = usual_changes(model_, first);
      GapTable table;
      table.origin.assign(first.z.begin(), first.z.begin() + plan_.size);
      // The pieces are chosen for samples that are neither equal nor at rest.
      Bridge bridge;
      bridge.pieces = {gap};
      for (int i = 0; i < plan_.size; ++i) {
        bridge.from.push_back(table.origin[i] + scales_[i]);
        bridge.to.push_back(table.origin[i] - scales_[i]);
      }
      pieces_.resolve({&bridge, 1}, scales_, kTolerance);
      if (bridge.step_error <= kTolerance && add_law(bridge, table) && add_blocks(bridge, table))
        entries_ += place->second.emplace(std::move(table)).blocks.size();
    }
    return place->second ? &*place->second : nullptr;
  }

  /// The law is linear, so one bridge for each input gives it.
  bool add_law(Bridge bridge, GapTable& table) const {
    const auto noisy = static_cast<int>(plan_.noisy.size());
    const int inputs = 1 + plan_.size + plan_.rank;
    table.response.resize(static_cast<std::size_t>(plan_.rank + plan_.size) * inputs);
    for (int k = 0; k < inputs; ++k) {
      bridge.from = bridge.to = table.origin;
      const int moved = k == 0 ? 0 : k <= plan_.size ? k - 1 : plan_.noisy[k - 1 - plan_.size];
      // A step that is as large as the offset loses no digits to it.
      if (k > 0) bridge.to[moved] += scales_[moved] + std::abs(table.origin[moved]);
      if (k <= plan_.size) bridge.from = bridge.to;
      solver_.solve_all({&bridge, 1});
      Numbers outputs = bridge.innovation;
      for (int i = 0; i < plan_.size; ++i) outputs.push_back(bridge.last_node()[i] - bridge.from[i]);
      for (std::size_t row = 0; row < outputs.size(); ++row) {
        double* const own = &table.response[row * inputs];
        own[k] = k == 0 ? outputs[row] : (outputs[row] - own[0]) / (bridge.to[moved] - table.origin[moved]);
      }
    }
    table.allowance = request_.atol;
    for (int a = 0; a < noisy; ++a) {
      const double diagonal = bridge.covariance[a * (noisy + 1)];
      table.allowance[plan_.noisy[a]] += a < plan_.rank ? kInfinity : kMostDeviations * std::sqrt(std::abs(diagonal));
      if (a < plan_.rank) table.log_constant -= std::log(std::sqrt(2 * std::numbers::pi) * diagonal);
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
      if (map_.strength(bridge, a) > 0) table.components.push_back(a);
      strength = std::hypot(strength, map_.strength(bridge, a));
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

    const int size = equation_.size;
    table.blocks.setZero(((size * size) + GapTable::kTile - 1) / GapTable::kTile * GapTable::kTile, std::ssize(terms));
    std::optional<double> log_scale;
    Errors errors;
    for (const QuadratureNode& node : gauss_hermite(table.degree + 1, count)) {
      Numbers innovation(plan_.rank);
      Numbers weights(terms.size(), node.weight);
      for (int a = 0; a < count; ++a) {
        const Numbers values = hermite_values(innovation[table.components[a]] = node.point[a], table.degree);
        for (std::size_t k = 0; k < terms.size(); ++k)
          weights[k] *= values[terms[k][a]] / std::sqrt(std::tgamma(terms[k][a] + 1));
      }
      for (int column = 0; column < size; ++column) {
        ScaledVector image{Numbers(size)};
        image.x[column] = 1;
        map_.apply(bridge, innovation, {}, image, errors);
        if (!log_scale) log_scale = equation_.log_trace(image);
        const double factor = std::exp(image.log_scale - *log_scale);
        for (int k = 0; k < std::ssize(terms) * size; ++k)
          table.blocks((column * size) + (k % size), k / size) += weights[k / size] * factor * image.x[k % size];
      }
    }
    table.log_constant += log_scale.value_or(0);
    // Between two rescalings, no level may leave the range of a double.
    for (int column = 0; column < size; column += equation_.dim + 1) {
      if (!(std::abs(std::log(equation_.trace(&table.blocks(column * size, 0)))) < 20)) return false;
    }
    return errors.random + errors.systematic < 1e-8;
  }

  const Model& model_;
  const FilterRequest& request_;
  const BridgePlan& plan_;
  const RealEquation& equation_;
  BridgeSolver& solver_;
  GapPieces& pieces_;
  GapMap& map_;
  bool serves_;     ///< whether the model is of the kind that has tables
  bool is_steady_;  ///< whether nothing reads the time
  Point scales_;
  /// By the length of the gap if the model is steady, or else by its start.
  std::map<double, std::optional<GapTable>> made_;
  Eigen::Index entries_ = 0;       ///< of all their blocks
  const double* times_ = nullptr;  ///< for which `of_gaps` stands
};

}  // namespace cqtraj::detail
