// Moments without visiting the output times, for columns that are polynomials in time between jumps.
// A trajectory then only adds, at the first output after each jump, the change in its polynomial and in the square
// of it. Running sums of those changes give the moments at every time, once for the whole block.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/polynomials.hpp"

namespace cqtraj::detail {

template <Packs P>
class PiecewiseSums {
 public:
  using Real = Lanes<P>;

  PiecewiseSums(const Plan& plan, const std::vector<Form>& forms, const PiecewisePlan& shape)
      : times_(plan.times), shape_(shape), polynomials_(plan, forms, shape), centres_(shape.tape.outputs()) {
    for (const int degree : shape.degrees) width_ += (3 * degree) + 2;
    packs_ = (width_ + kWidth - 1) / kWidth;
    current_.resize(static_cast<std::size_t>(packs_) * kWidth, Real(0));
    previous_ = current_;
    changes_.resize((times_.size() + 1) * packs_);
  }

  void clear() {
    std::fill(changes_.begin(), changes_.end(), Pack{});
    std::fill(current_.begin(), current_.end(), Real(0));
    is_centred_ = false;
  }

  /// Adds the polynomials that start at the batch's state. Each lane's polynomial holds from its output time `output`
  /// on.
  CQTRAJ_KERNEL void add(Batch<P>& batch, Mask lanes, const IndexLanes<P>& output, LaneKet& scratch) {
    polynomials_.expand(batch, scratch);
    Update update{lanes, times_.front() - batch.time};
    std::swap(current_, previous_);
    for (const int degree : shape_.degrees) replace_of_degree<0>(degree, update);
    is_centred_ = true;
    add_changes(output, ~(lanes & fresh_));
    fresh_ &= ~lanes;
  }

  void finish(Mask lanes) { fresh_ |= lanes; }

  /// The moments as [time, column], or nothing if the terms of a variance cancel so far that it would lose digits.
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
  /// This much cancellation leaves a variance ten digits, apart from the rounding of a block's sums.
  static constexpr double kMostCancellation = 1e5;

  struct Update {
    Mask lanes;
    Real back;      ///< the first time of the run minus the batch's time
    int first = 0;  ///< the index of the next column's constant term on the tape
    int place = 0;  ///< the index of that term among the sums
  };

  /// Turns the degree into a template argument, so that the polynomial stays in registers.
  template <int Degree>
  CQTRAJ_INLINE void replace_of_degree(int degree, Update& update) {
    if (degree == Degree) {
      for (int i = 0; i < P; ++i) replace<Degree>(i, update);
      update.first += Degree + 1;
      update.place += (3 * Degree) + 2;
    } else if constexpr (Degree < kMaxFlowDegree) {
      replace_of_degree<Degree + 1>(degree, update);
    }
  }

  /// Sets pack i of a column's polynomial and of its square, in powers of the time since the start of the run. The
  /// block's first polynomial is subtracted as the centre.
  template <int Degree>
  CQTRAJ_INLINE void replace(int i, const Update& update) {
    Pack c[Degree + 1];
    shift<Degree>(i, update, c);
    if (!is_centred_ && i == 0) [[unlikely]] {
      Pack own[Degree + 1];
      shift<Degree>(first_lane(update.lanes) / kWidth, update, own);
      for (int m = 0; m <= Degree; ++m) centres_[update.first + m] = own[m][first_lane(update.lanes) % kWidth];
    }
    Real* current = &current_[update.place];
    const Real* previous = &previous_[update.place];
    const auto put = [&](Pack value) {
      (current++)->packs[i] = pack::select(update.lanes >> (i * kWidth), value, (previous++)->packs[i]);
    };
#pragma GCC unroll 7
    for (int m = 0; m <= Degree; ++m) {
      c[m] -= centres_[update.first + m];
      put(c[m]);
    }
#pragma GCC unroll 13
    for (int power = 0; power <= 2 * Degree; ++power) {
      Pack square{};
#pragma GCC unroll 7
      for (int m = 0; m <= Degree; ++m) {
        if (power - m >= 0 && power - m <= Degree) square = pack::fma(c[m], c[power - m], square);
      }
      put(square);
    }
  }

  /// Re-expands a polynomial about the start of the run, by Horner's scheme.
  template <int Degree>
  CQTRAJ_INLINE void shift(int i, const Update& update, Pack (&c)[Degree + 1]) const {
#pragma GCC unroll 7
    for (int m = 0; m <= Degree; ++m) c[m] = polynomials_[update.first + m].packs[i];
#pragma GCC unroll 6
    for (int low = 0; low < Degree; ++low) {
#pragma GCC unroll 6
      for (int m = Degree - 1; m >= low; --m) c[m] = pack::fma(update.back.packs[i], c[m + 1], c[m]);
    }
  }

  /// Transposes the coefficients, so that each lane adds a whole pack of its own at a time. Idle lanes add zeros.
  CQTRAJ_INLINE void add_changes(const IndexLanes<P>& output, Mask continuing) {
    const std::size_t packs = packs_;
    Pack* const changes = changes_.data();
    const Real* const current = current_.data();
    const Real* const previous = previous_.data();
    for (int source = 0; source < P; ++source) {
      Pack* sums[kWidth];
#pragma GCC unroll 8
      for (int i = 0; i < kWidth; ++i) sums[i] = changes + (output[(source * kWidth) + i] * packs);
      for (std::size_t part = 0; part < packs; ++part) {
        Pack rows[kWidth];
#pragma GCC unroll 8
        for (int i = 0; i < kWidth; ++i) {
          const std::size_t k = (part * kWidth) + i;
          rows[i] = current[k].packs[source] -
                    pack::select(continuing >> (source * kWidth), previous[k].packs[source], Pack{});
        }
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
  int width_ = 0;            ///< the number of coefficients of all columns and their squares
  int packs_ = 0;            ///< the packs that hold `width_` numbers
  std::vector<Real> current_;
  std::vector<Real> previous_;
  std::vector<Pack> changes_;  ///< [time, coefficient], and a spare row for the lanes that are past the last
};

}  // namespace cqtraj::detail
