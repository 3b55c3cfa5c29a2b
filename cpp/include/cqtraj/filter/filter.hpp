// The quantum filter, by Strang splitting. Over each gap dt the state takes half a step of H_eff, then the measurement
//
//     ρ → M ρ M† + dt Σ (unread and unseen channels) L ρ L†,    M = exp(Σ c dy - Σ (c² + c†c) dt / 2),
//
// and the other half. That is a Kraus map, so ρ stays positive at any dt (compare Rouchon and Ralph, 2015). Its trace
// is the likelihood relative to that of pure noise.
#pragma once

#include <cmath>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/filter/increments.hpp"
#include "cqtraj/filter/interface.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// `Square` is a dense matrix, and `State` is the same or a vector.
template <class Square, class State>
class Filter {
 public:
  explicit Filter(const Model& model)
      : model_(model),
        monitors_(model.monitors.size()),
        increments_(monitors_),
        measured_(monitors_),
        column_(monitors_) {
    std::vector<Expr> middle = model.velocity;
    std::vector<Expr> left;
    SparseVector driven;
    for (const MonitorChannel& monitor : model.monitors) driven.insert(monitor.gain.begin(), monitor.gain.end());
    for (const auto& [variable, gain] : driven) {
      driven_.push_back(variable);
      for (const MonitorChannel& monitor : model.monitors) left.push_back(component(monitor.gain, variable));
    }
    for (const MonitorChannel& monitor : model.monitors) {
      operators_.push_back(dense_parts(monitor.op, left));
      for (const int variable : driven_)
        middle.push_back(derivatives_along({model.velocity[variable]}, monitor.gain, 0)[0]);
    }
    OperatorSum generator(model.dim);
    generator.add(Complex(0, -1), without_offsets(model.hamiltonian));
    generator.add(-0.5, model.decay);
    generator_ = dense_parts(generator, middle);
    for (const JumpChannel& jump : model.jumps) {
      if (!jump.move.draws.empty() || jump.move.stays().is(0)) continue;
      middle.push_back(jump.rate * jump.move.stays());
      unseen_.emplace_back(static_cast<int>(middle.size()) - 1, dense_parts(jump.op, middle));
    }
    left_ = Tape(left, model.size());
    middle_ = Tape(middle, model.size());
  }

  Filtered follow(const DiffusiveRecord& record, State state, bool keeps_states) {
    Evaluator<double> left(left_);
    Evaluator<double> middle(middle_);
    const std::size_t size = model_.size();
    Filtered out{.states = {}, .z = {record.z.begin(), record.z.begin() + size}};
    std::vector<double> centre(size);
    std::vector<double> changes(driven_.size());
    for (std::size_t gap = 0; gap + 1 < record.times.size(); ++gap) {
      const double dt = record.times[gap + 1] - record.times[gap];
      const double time = record.times[gap] + (dt / 2);
      const std::span<const double> next = record.z.subspan((gap + 1) * size, size);
      left.run(time, out.z.data());
      if (std::any_of(next.begin(), next.end(), [](double x) { return std::isnan(x); })) middle.run(time, out.z.data());
      for (int i = 0; i < model_.size(); ++i)
        centre[i] = std::isnan(next[i]) ? out.z[i] + (dt * middle[i] / 2) : (out.z[i] + next[i]) / 2;
      middle.run(time, centre.data());
      for (std::size_t k = 0; k < driven_.size(); ++k)
        changes[k] = next[driven_[k]] - out.z[driven_[k]] - (dt * middle[driven_[k]]);
      for (int i = 0; i < model_.size(); ++i) out.z[i] = std::isnan(next[i]) ? out.z[i] + (dt * middle[i]) : next[i];

      update(left, middle, dt);
      increments_.solve(changes.data(), increments_.seen);
      const double log_jacobian = log_jacobian_of(middle, dt);
      if (gap % kGapsPerLook == 0) pace_ = pace_of(state) + std::abs(2 * log_jacobian / dt);
      out.coarseness += dt * (pace_ * dt) * (pace_ * dt);
      out.log_likelihood += log_density(dt, record.whole_gaps[gap]) + log_jacobian + advance(state, middle, dt);
      if (!std::isfinite(out.log_likelihood))
        throw InputError(text("the model is not finite along the record, or gives it no chance, at t = ", time));
      if (keeps_states || gap + 2 == record.times.size()) {
        for (Eigen::Index k = 0; k < state.size(); ++k) out.states.push_back(state(k / state.cols(), k % state.cols()));
      }
    }
    return out;
  }

 private:
  static constexpr bool kIsKet = State::ColsAtCompileTime == 1;
  /// The pace changes no more quickly than the state, and costs as much as a step.
  static constexpr std::size_t kGapsPerLook = 4;

  /// The place of each coefficient on a tape, with its matrix.
  using Parts = std::vector<std::pair<int, Square>>;

  static Parts dense_parts(const OperatorSum& op, std::vector<Expr>& tape) {
    Parts parts;
    for (const auto& [coefficient, matrix] : op.parts()) {
      parts.emplace_back(static_cast<int>(tape.size()), to_dense(matrix));
      tape.push_back(coefficient);
    }
    return parts;
  }

  [[nodiscard]] Square sum_of(const Parts& parts, const Evaluator<double>& values) const {
    Square total = Square::Zero(model_.dim, model_.dim);
    for (const auto& [place, matrix] : parts) total += values[place] * matrix;
    return total;
  }

  /// Notes the numbers, and says whether they are new.
  static bool renew(std::vector<double>& known, const double* numbers, int count) {
    if (std::ssize(known) == count + 1 && std::equal(numbers, numbers + count, known.begin())) return false;
    known.assign(numbers, numbers + count);
    known.push_back(0);
    return true;
  }

  /// Builds again whatever has changed since the last gap.
  void update(const Evaluator<double>& left, const Evaluator<double>& middle, double dt) {
    if (renew(known_left_, left.from(0), left_.outputs())) {
      increments_.set_gains({left.from(0), driven_.size() * monitors_});
      steady_ = Square::Zero(model_.dim, model_.dim);
      for (std::size_t m = 0; m < monitors_; ++m) measured_[m] = sum_of(operators_[m], left);
      has_unread_ = !unseen_.empty();
      for_each_pair([&](const Square& a, const Square& b, double read, bool is_same) {
        has_unread_ |= std::abs((is_same ? 1 : 0) - read) > 1e-14;
        if (read != 0) steady_ -= (read / 2) * (a * b);
        if (is_same) steady_ -= 0.5 * (Square(a.adjoint()) * a);
      });
    }
    const double* const coefficients = middle.from(generator_.empty() ? 0 : generator_.front().first);
    // Evenly spaced times differ by their rounding.
    if (renew(known_generator_, coefficients, static_cast<int>(generator_.size())) ||
        std::abs(dt - known_gap_) > 1e-9 * dt) {
      known_gap_ = dt;
      drift_ = sum_of(generator_, middle);
      half_step_ = exponential(drift_ * (dt / 2), half_scale_);
    }
  }

  /// Calls `visit(c, c', the share of their product that the record shows, whether they are the same)`.
  template <class Visitor>
  void for_each_pair(Visitor visit) const {
    for (std::size_t m = 0; m < monitors_; ++m) {
      for (std::size_t n = 0; n < monitors_ && !operators_[m].empty(); ++n) {
        const double read = std::sqrt(model_.monitors[m].efficiency * model_.monitors[n].efficiency) *
                            increments_.projector[(m * monitors_) + n];
        if (!operators_[n].empty()) visit(measured_[m], measured_[n], read, m == n);
      }
    }
  }

  /// exp(exponent) x, over exp(scale), which keeps it in range. By Taylor's series, in parts if it is large.
  template <class Block>
  static Block exponential(const Square& exponent, Block x, double& scale) {
    const double parts = std::ceil(std::sqrt(exponent.cwiseAbs2().sum()) / 2);
    if (!(parts < 1e6))
      throw InputError("the model is not finite along the record, or the record's times are far too far apart");
    scale = 0;
    for (int part = 0; part < parts; ++part) {
      Block term = x;
      const double negligible = 1e-22 * x.squaredNorm();
      for (int order = 1; term.squaredNorm() > negligible; ++order) {
        term = Block(exponent * term) * (1 / (order * parts));
        x += term;
      }
      if (parts == 1) break;
      scale += std::log(x.norm());
      x *= 1 / x.norm();
    }
    return x;
  }

  /// exp(exponent), over exp(scale), and up to a phase.
  static Square exponential(const Square& exponent, double& scale) {
    if constexpr (Square::RowsAtCompileTime == 2) {
      // Less its mean eigenvalue it squares to a number x, so the series is cosh √x + that matrix times sinh √x / √x.
      const Complex gap = 0.5 * (exponent(0, 0) - exponent(1, 1));
      const Complex x = (gap * gap) + (exponent(0, 1) * exponent(1, 0));
      if (std::norm(x) < 0.01) {
        Complex even = 1;
        Complex odd = 1;
#pragma GCC unroll 5
        for (int n = 10; n > 0; n -= 2) {
          even = 1.0 + (even * x * (1.0 / (n * (n - 1))));
          odd = 1.0 + (odd * x * (1.0 / (n * (n + 1))));
        }
        scale = 0.5 * (exponent(0, 0).real() + exponent(1, 1).real());
        return Square{{even + (odd * gap), odd * exponent(0, 1)}, {odd * exponent(1, 0), even - (odd * gap)}};
      }
    }
    return exponential(exponent, Square(Square::Identity(exponent.rows(), exponent.rows())), scale);
  }

  static void apply(const Square& op, State& state) {
    state = op * state;
    if constexpr (!kIsKet) state = state * Square(op.adjoint());
  }

  /// Returns the logarithm of the trace that it divides out.
  double advance(State& state, const Evaluator<double>& middle, double dt) const {
    Square exponent = dt * steady_;
    for (std::size_t m = 0; m < monitors_; ++m) {
      if (!operators_[m].empty())
        exponent += (std::sqrt(model_.monitors[m].efficiency) * increments_.seen[m]) * measured_[m];
    }
    double scale = 0;
    apply(half_step_, state);
    if constexpr (kIsKet) {
      state = exponential(exponent, state, scale);
    } else if (!has_unread_) {
      apply(exponential(exponent, scale), state);
    } else {
      // Half of M on either side of the other channels, which are taken to second order, keeps the splitting symmetric.
      const Square half = exponential(0.5 * exponent, scale);
      scale *= 2;
      apply(half, state);
      state += dt * unread(Square(state + ((dt / 2) * unread(state, middle))), middle);
      apply(half, state);
    }
    apply(half_step_, state);
    const double trace = kIsKet ? state.squaredNorm() : state.diagonal().sum().real();
    state *= 1 / (kIsKet ? std::sqrt(trace) : trace);
    return std::log(trace) + (2 * scale) + (4 * half_scale_);
  }

  /// Σ L ρ L†, over all that the record does not show.
  [[nodiscard]] Square unread(const Square& rho, const Evaluator<double>& middle) const {
    Square total = Square::Zero(model_.dim, model_.dim);
    for_each_pair([&](const Square& a, const Square& b, double read, bool is_same) {
      const double share = (is_same ? 1 : 0) - read;
      if (std::abs(share) > 1e-14) total += share * (Square(a * rho) * Square(b.adjoint()));
    });
    for (const auto& [rate, parts] : unseen_) {
      const Square op = sum_of(parts, middle);
      total += std::max(middle[rate], 0.0) * (Square(op * rho) * Square(op.adjoint()));
    }
    return total;
  }

  /// Of the increments of z, if they were pure noise. A part of a gap has its share of the constant.
  [[nodiscard]] double log_density(double dt, double whole_gap) const {
    const double square =
        std::inner_product(increments_.seen.begin(), increments_.seen.end(), increments_.seen.begin(), 0.0);
    return (-square / (2 * dt)) -
           ((dt / whole_gap) *
            (increments_.log_volume + (0.5 * increments_.rank * std::log(2 * std::numbers::pi * whole_gap))));
  }

  /// Taking the flow at the middle of a gap changes volumes, by 1 - dt ∂v / 2 along each noise. To second order.
  double log_jacobian_of(const Evaluator<double>& middle, double dt) {
    double total = 0;
    for (std::size_t m = 0; m < monitors_; ++m) {
      increments_.solve(middle.from(static_cast<int>(model_.size() + (m * driven_.size()))), column_);
      const double half = dt * column_[m] / 2;
      total -= half + (half * half / 2);
    }
    return total;
  }

  /// The spread of H_eff and the variance of the monitors, in this state.
  [[nodiscard]] double pace_of(const State& state) const {
    const auto variance = [&](const Square& op) {
      const State image = op * state;
      if constexpr (kIsKet) {
        return std::max(image.squaredNorm() - std::norm(state.dot(image)), 0.0);
      } else {
        return std::max(image.cwiseProduct(op.conjugate()).sum().real() - std::norm(image.trace()), 0.0);
      }
    };
    double pace = 2 * std::sqrt(variance(drift_));
    for (const Square& op : measured_) pace += 4 * variance(op);
    return pace;
  }

  const Model& model_;
  std::size_t monitors_;
  std::vector<int> driven_;
  /// At the start of a gap, as Itô's rule has it: the gains by rows, and then the monitors' coefficients.
  Tape left_;
  /// At its middle: the velocities, their change along each noise, and the coefficients of H_eff and of unseen jumps.
  Tape middle_;
  std::vector<Parts> operators_;  ///< of each monitor
  Parts generator_;
  std::vector<std::pair<int, Parts>> unseen_;  ///< with the place of each one's rate
  RecordIncrements increments_;
  std::vector<Square> measured_;
  std::vector<double> column_;
  std::vector<double> known_left_;
  std::vector<double> known_generator_;
  double known_gap_ = 0;
  bool has_unread_ = false;
  Square steady_;  ///< -Σ (c² + c†c) / 2
  Square drift_;   ///< -i H_eff
  Square half_step_;
  double half_scale_ = 0;
  double pace_ = 0;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Filtered filter(const Model& model, const DiffusiveRecord& record, std::span<const Complex> state,
                              bool keeps_states) {
  const Eigen::Index dim = model.dim;
  const bool is_ket = std::ssize(state) == dim;
  Eigen::MatrixXcd start(dim, is_ket ? 1 : dim);
  for (Eigen::Index k = 0; k < start.size(); ++k) start(k / start.cols(), k % start.cols()) = state[k];
  if (is_ket && dim > 1) return Filter<Eigen::MatrixXcd, Eigen::VectorXcd>(model).follow(record, start, keeps_states);
  // A qubit's matrices need no heap, which would take most of the time.
  if (dim == 2) return Filter<Eigen::Matrix2cd, Eigen::Matrix2cd>(model).follow(record, start, keeps_states);
  return Filter<Eigen::MatrixXcd, Eigen::MatrixXcd>(model).follow(record, start, keeps_states);
}

}  // namespace cqtraj::detail
