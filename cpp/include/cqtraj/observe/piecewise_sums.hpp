// Moments without visiting the output times, for columns that are polynomials in time between jumps.
// A trajectory then only adds, at the first output after each jump, the change in its polynomial and in the square
// of it. Running sums of those changes give the moments at every time, once for the whole block.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/polynomials.hpp"

namespace cqtraj::detail {

template <int P>
class PiecewiseSums {
 public:
  using Real = Lanes<P>;

  PiecewiseSums(const Plan& plan, const std::vector<Form>& forms, const PiecewisePlan& shape)
      : times_(plan.times), shape_(shape), polynomials_(plan, forms, shape), centres_(shape.tape.outputs()) {
    for (const int degree : shape.degrees) width_ += (3 * degree) + 2;
    current_.resize(width_, Real(0));
    packs_ = (width_ + kWidth - 1) / kWidth;
    change_.resize(static_cast<std::size_t>(packs_) * kWidth, Real(0));
    changes_.resize((times_.size() + 1) * packs_);
  }

  void clear() {
    std::fill(changes_.begin(), changes_.end(), Pack{});
    is_centred_ = false;
  }

  /// Takes the steps that start at the batch's state, in the lanes that have an output, which is `output` or later.
  CQTRAJ_KERNEL void add(Batch<P>& batch, Mask lanes, const IndexLanes<P>& output, LaneKet& scratch) {
    polynomials_.expand(batch, scratch);
    const Real back = times_.front() - batch.time;
    const Mask continuing = lanes & ~fresh_;
    fresh_ &= ~lanes;
    int place = 0;
    const auto replace = [&](const Real& value) {
      change_[place] = value - select(continuing, current_[place], 0);
      current_[place++].set(lanes, value);
    };
    int first = 0;
    for (const int degree : shape_.degrees) {
      // In powers of the time since the start of the run, and less the block's first polynomial.
      Real c[kMaxFlowDegree + 1];
      for (int m = 0; m <= degree; ++m) c[m] = polynomials_[first + m];
      for (int low = 0; low < degree; ++low) {
        for (int m = degree - 1; m >= low; --m) c[m] = fma(back, c[m + 1], c[m]);
      }
      for (int m = 0; m <= degree; ++m, ++first) {
        if (!is_centred_) centres_[first] = c[m][first_lane(lanes)];
        c[m] -= centres_[first];
        replace(c[m]);
      }
      for (int power = 0; power <= 2 * degree; ++power) {
        Real square = 0;
        for (int m = std::max(0, power - degree); m <= std::min(degree, power); ++m) {
          square = fma(c[m], c[power - m], square);
        }
        replace(square);
      }
    }
    is_centred_ = true;
    add_changes(lanes, output);
  }

  void finish(Mask lanes) { fresh_ |= lanes; }

  /// Nothing, if the terms of a variance cancel so far that it would lose digits.
  [[nodiscard]] std::optional<std::vector<Moment>> moments(double count) const {
    std::vector<Moment> out;
    std::vector<double> sums(width_);
    std::vector<double> largest(width_);
    for (std::size_t time = 0; time < times_.size(); ++time) {
      for (int i = 0; i < width_; ++i) {
        sums[i] += changes_[(time * packs_) + (i / kWidth)][i % kWidth];
        largest[i] = std::max(largest[i], std::abs(sums[i]));
      }
      const auto value = [elapsed = times_[time] - times_.front()](const double* coefficients, int degree) {
        double total = 0;
        for (int m = degree; m >= 0; --m) total = (total * elapsed) + coefficients[m];
        return total;
      };
      int first = 0;
      int place = 0;
      for (const int degree : shape_.degrees) {
        const double total = value(&sums[place], degree);
        const double squares = value(&sums[place + degree + 1], 2 * degree) - (total * total / count);
        if (!(squares * kMostCancellation >= value(&largest[place + degree + 1], 2 * degree))) return std::nullopt;
        out.push_back({value(&centres_[first], degree), total / count, squares});
        first += degree + 1;
        place += (3 * degree) + 2;
      }
    }
    return out;
  }

 private:
  static constexpr double kMostCancellation = 1000;

  /// Transposed, so that a lane adds a whole pack of its coefficients at a time.
  CQTRAJ_INLINE void add_changes(Mask lanes, const IndexLanes<P>& output) {
    const std::size_t packs = packs_;
    const std::size_t spare_row = times_.size();
    for (int source = 0; source < P; ++source) {
      Pack* sums[kWidth];
#pragma GCC unroll 8
      for (int i = 0; i < kWidth; ++i) {
        const int lane = (source * kWidth) + i;
        sums[i] = &changes_[((lanes & only(lane)) != 0 ? output[lane] : spare_row) * packs];
      }
      for (std::size_t part = 0; part < packs; ++part) {
        Pack rows[kWidth];
#pragma GCC unroll 8
        for (int i = 0; i < kWidth; ++i) rows[i] = change_[(part * kWidth) + i].packs[source];
        pack::transpose(rows);
#pragma GCC unroll 8
        for (int i = 0; i < kWidth; ++i) sums[i][part] += rows[i];
      }
    }
  }

  const std::vector<double>& times_;
  const PiecewisePlan& shape_;
  Polynomials<P> polynomials_;
  std::vector<double> centres_;
  bool is_centred_ = false;
  Mask fresh_ = Real::kAll;  ///< lanes whose trajectory has added nothing yet
  int width_ = 0;            ///< the coefficients of every column and its square
  int packs_ = 0;            ///< that hold so many
  std::vector<Real> current_;
  std::vector<Real> change_;
  std::vector<Pack> changes_;  ///< [time, coefficient], and a spare row for the lanes that have no output
};

}  // namespace cqtraj::detail
