// How a classical variable can start.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <memory>
#include <numeric>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/error.hpp"

namespace cqtraj {

/// A list of numbers that never changes. All its copies share one array, so each plan of a run need not hold its own.
class SharedValues {
 public:
  SharedValues(std::vector<double> values = {})
      : values_(std::make_shared<const std::vector<double>>(std::move(values))) {}
  SharedValues(std::initializer_list<double> values) : SharedValues(std::vector(values)) {}

  [[nodiscard]] std::size_t size() const { return values_->size(); }
  [[nodiscard]] const double* begin() const { return values_->data(); }
  [[nodiscard]] const double* end() const { return begin() + size(); }
  double operator[](std::size_t index) const { return (*values_)[index]; }

 private:
  std::shared_ptr<const std::vector<double>> values_;
};

struct Normal {
  double mean;
  double std;
};

struct Uniform {
  double low;
  double high;
};

/// Equally likely values. All the samples of one state are drawn by the same row.
struct Samples {
  SharedValues values;

  /// The value for a uniform random number between 0 and 1.
  [[nodiscard]] double pick(double unit) const {
    return values[std::min(values.size() - 1, static_cast<std::size_t>(unit * static_cast<double>(values.size())))];
  }
};

/// One of some values, with probabilities in proportion to the weights. It is drawn independently of all else.
class Choice {
 public:
  /// Equally likely values.
  explicit Choice(const std::vector<double>& values) : Choice(values, std::vector(values.size(), 1.0)) {}

  /// Throws InputError.
  Choice(std::vector<double> values, std::vector<double> weights) : values_(std::move(values)) {
    if (values_.size() == 0) throw InputError("a Choice needs at least one value");
    if (weights.size() != values_.size()) {
      throw InputError(detail::text("a Choice has ", values_.size(), " values, but ", weights.size(), " weights"));
    }
    const bool has_negative = std::ranges::any_of(weights, [](double weight) { return weight < 0; });
    std::partial_sum(weights.begin(), weights.end(), weights.begin());
    const double total = weights.back();
    if (has_negative || !std::isnormal(total)) {
      throw InputError("the weights of a Choice must be finite and not negative, and at least one must be positive");
    }
    for (double& weight : weights) weight /= total;
    cumulative_ = std::move(weights);
  }

  [[nodiscard]] const SharedValues& values() const { return values_; }

  /// The value for a uniform random number between 0 and 1.
  [[nodiscard]] double pick(double unit) const {
    return values_[std::upper_bound(cumulative_.begin(), cumulative_.end() - 1, unit) - cumulative_.begin()];
  }

 private:
  SharedValues values_;
  SharedValues cumulative_;  ///< the probability of each value and all before it
};

using Distribution = std::variant<double, Normal, Uniform, Samples, Choice>;

}  // namespace cqtraj
