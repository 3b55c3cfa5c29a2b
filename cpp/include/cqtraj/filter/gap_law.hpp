// The law of z at the end of a gap between two samples, if the monitors' records were pure noise.
//
// The equation is linearised about its likeliest path between the samples, dz/ds = v + G u, with Stratonovich's v and
// the least ∫ u² ds. A change of u at the time s moves the end by B(s), so the end has the covariance Q = ∫ B Bᵀ ds,
// and u = Bᵀ λ. That is exact for a linear equation, and for noises whose flows commute with each other and with v.
// Otherwise the wiggles about the path add the drift h Σ [G, [G, v]] / 12, and what is left is of order h².
//
// The density is that of the variables whose gains are independent. The others follow from them to first order.
#pragma once

#include <Eigen/Householder>
#include <algorithm>
#include <numbers>
#include <span>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/filter/small_matrices.hpp"
#include "cqtraj/structure/closed_form.hpp"

namespace cqtraj::detail {

/// A part of a gap, within which all functions are smooth. Its nodes are its start, its middle and its end.
struct GapPiece {
  static constexpr std::array<double, 3> kSimpson = {1. / 6, 2. / 3, 1. / 6};

  double start;
  double length;
  const std::vector<double>* shift = nullptr;  ///< of an event at its start

  /// A function may switch at either end.
  [[nodiscard]] double time_of(Eigen::Index node) const {
    const double inset = std::min((1e-9 * length) + (8 * kEpsilon * std::abs(start)), 0.5 * length);
    return start + (node == 0 ? inset : node == 1 ? 0.5 * length : length - inset);
  }
};

/// The likeliest path through a gap, and the noise about it.
struct Bridge {
  Eigen::VectorXd innovation;  ///< ξ, the miss at the end, in units of its own spread
  double log_constant = 0;     ///< the density is exp(this - ξ² / 2)
  Eigen::MatrixXd path;        ///< [variable, node]
  Eigen::MatrixXd coupling;    ///< [component of ξ and monitor, node]: ξ = ∫ coupling dy
  std::vector<int> rows;       ///< the variables that the density is of
  Eigen::MatrixXd spread;      ///< the lower triangle that turns ξ into their miss
  Eigen::MatrixXd doubt;       ///< the covariance of the latent variables at the end
  bool has_converged = true;
  bool is_repeated = false;  ///< whether only ξ and the path differ from the last such one

  [[nodiscard]] double log_density() const { return log_constant - (0.5 * innovation.squaredNorm()); }
  [[nodiscard]] auto coupling_at(Eigen::Index node) const {
    const Eigen::Index rank = innovation.size();
    return Eigen::Map<const Eigen::MatrixXd>(coupling.col(node).data(), rank, rank == 0 ? 0 : coupling.rows() / rank);
  }
};

inline std::vector<Expr> stratonovich_velocity(const Model& model) {
  std::vector<Expr> out = model.velocity;
  for (const MonitorChannel& monitor : model.monitors) {
    auto slope = derivatives_along(values_of(monitor.gain), monitor.gain, 0);
    for (auto next = slope.begin(); const auto& [variable, gain] : monitor.gain)
      out[variable] += -0.5 * finite_or_zero(*next++);
  }
  return out;
}

class GapLaw {
 public:
  explicit GapLaw(const Model& model)
      : named_(model.named()), size_(model.declared()), monitors_(std::ssize(model.monitors)) {
    std::vector<Expr> velocity = stratonovich_velocity(model);
    const std::vector<Expr> wiggle = wiggle_drift(model, sparse(velocity));
    std::vector<Expr> slopes;
    for (int m = 0; m < monitors_; ++m) {
      for (const auto& [variable, gain] : model.monitors[m].gain) {
        gains_.push_back({variable, m});
        slopes.push_back(gain);
        velocity[variable] += gain * extra_input(m);
      }
    }
    for (int i = 0; i < size_; ++i) {
      for (const auto& [j, slope] : gradient(velocity[i])) {
        jacobian_.push_back({i, j});
        slopes.push_back(finite_or_zero(slope));
      }
    }
    std::vector<Expr> switches;
    for (const Expr& e : subexpressions(velocity)) switches.push_back(switch_of(e));
    is_linear_ = variables_in(slopes).empty() && variables_in(switches).empty() &&
                 std::ranges::none_of(slopes, [](const Expr& e) { return e.uses(kUsesExtra); });
    is_steady_ = is_linear_ && std::ranges::none_of(velocity, [](const Expr& e) { return e.uses(kUsesTime); });
    for (int i = 0; i < size_; ++i) velocity[i] += extra_input(static_cast<int>(monitors_)) * finite_or_zero(wiggle[i]);
    velocity_tape_ = Tape(velocity, size_, static_cast<int>(monitors_) + 1);
    slope_tape_ = Tape(slopes, size_, static_cast<int>(monitors_));
    velocity_.emplace(velocity_tape_);
    slopes_.emplace(slope_tape_);
  }

  [[nodiscard]] bool is_linear() const { return is_linear_; }
  /// Whether it is linear, and the same at all times.
  [[nodiscard]] bool is_steady() const { return is_steady_; }

  /// `latent` are variables that the samples leave out. They start with the covariance `doubt`, as in Kalman's filter.
  void solve(std::span<const GapPiece> pieces, const Eigen::VectorXd& from, const Eigen::VectorXd& to,
             const std::vector<int>& latent, const Eigen::MatrixXd& doubt, Bridge& out) {
    constexpr int kMostRounds = 30;
    out.has_converged = iterate(pieces, from, to, latent, doubt, is_linear_ ? 1 : kMostRounds, out) || is_linear_;
    // A kink, or a sample that is far out. The first round is Gaussian about the flow without noise.
    if (!out.has_converged) iterate(pieces, from, to, latent, doubt, 1, out);
  }

  /// Where z gets with the noise that a bridge has found, at another strength ξ.
  Eigen::VectorXd end_under(std::span<const GapPiece> pieces, const Eigen::VectorXd& from, const Bridge& bridge,
                            const Eigen::VectorXd& innovation) {
    begin(pieces, 0);
    for (Eigen::Index node = 0; node < control_.cols() && innovation.size() > 0; ++node)
      control_.col(node) = times_transpose(bridge.coupling_at(node).transpose(), innovation.transpose());
    Eigen::MatrixXd path(size_, control_.cols());
    shoot(pieces, from, {}, path);
    return path.rightCols(1);
  }

 private:
  struct Entry {
    int row;
    int column;
  };

  static std::vector<Expr> wiggle_drift(const Model& model, const SparseVector& velocity) {
    const int size = model.declared();
    const auto bracket = [&](const SparseVector& gain, const SparseVector& field, double time_rate) {
      SparseVector out;
      auto slopes = derivatives_along(values_of(field), gain, 0);
      for (auto next = slopes.begin(); const auto& [variable, unused] : field) add_to(out, variable, *next++);
      slopes = derivatives_along(values_of(gain), field, time_rate);
      for (auto next = slopes.begin(); const auto& [variable, unused] : gain) add_to(out, variable, -*next++);
      return out;
    };
    SparseVector total;
    for (const MonitorChannel& monitor : model.monitors) {
      for (const auto& [variable, value] : bracket(monitor.gain, bracket(monitor.gain, velocity, 1), 0))
        add_to(total, variable, value);
    }
    return dense(total, size);
  }

  void begin(std::span<const GapPiece> pieces, Eigen::Index latent) {
    velocity_->extra(static_cast<int>(monitors_)) =
        (pieces.back().start + pieces.back().length - pieces.front().start) / 12;
    control_.setZero(monitors_, 3 * std::ssize(pieces));
    offset_.setZero(latent);
  }

  /// By the Gauss-Newton method. Returns whether it has converged.
  bool iterate(std::span<const GapPiece> pieces, const Eigen::VectorXd& from, const Eigen::VectorXd& to,
               const std::vector<int>& latent, const Eigen::MatrixXd& doubt, int rounds, Bridge& out) {
    // The determinant then errs by less than a millionth.
    constexpr double kSettled = 3e-5;
    const Eigen::Index nodes = 3 * std::ssize(pieces);
    begin(pieces, std::ssize(latent));
    out.path.resize(size_, nodes);
    bool is_settled = false;
    for (int round = 0; round < rounds && !is_settled; ++round) {
      shoot(pieces, from, latent, out.path);
      linearise(pieces, out.path);
      if (round == 0) choose_rows(out.rows);
      const auto rank = std::ssize(out.rows);
      tracked_ = out.rows;
      append(tracked_, latent);
      trace_back(pieces);

      miss_.resize(rank);
      for (Eigen::Index a = 0; a < rank; ++a) miss_[a] = to[out.rows[a]] - out.path(out.rows[a], nodes - 1);
      covariance_.setZero(std::ssize(tracked_), std::ssize(tracked_));
      for (Eigen::Index node = 0; node < nodes; ++node) {
        const double weight = GapPiece::kSimpson[node % 3] * pieces[node / 3].length;
        covariance_.noalias() += weight * response(node).lazyProduct(response(node).transpose());
        miss_.noalias() += weight * response(node).topRows(rank).lazyProduct(control_.col(node));
      }
      if (!latent.empty()) {
        from_latent_.resize(reach_.rows(), offset_.size());
        for (Eigen::Index j = 0; j < offset_.size(); ++j) {
          from_latent_.col(j) = reach_.col(latent[j]);
          for (Eigen::Index a = 0; a < rank; ++a) miss_[a] += from_latent_(a, j) * offset_[j];
        }
        covariance_ += times_transpose(times_transpose(from_latent_, doubt), from_latent_);
      }
      out.spread = covariance_.topLeftCorner(rank, rank);
      factorise(out.spread);
      whiten(out.spread, miss_);
      is_settled = round > 0 && (miss_ - out.innovation).norm() < kSettled;
      out.innovation = miss_;
      out.coupling.resize(rank * monitors_, nodes);
      for (Eigen::Index node = 0; node < nodes; ++node) {
        Eigen::Map<Eigen::MatrixXd> coupling(out.coupling.col(node).data(), rank, monitors_);
        coupling = response(node).topRows(rank);
        whiten(out.spread, coupling);
        control_.col(node).noalias() = coupling.transpose().lazyProduct(out.innovation);
      }
      if (!latent.empty()) update_latent(doubt, out);
      if (!out.innovation.allFinite()) return false;
    }
    if (!is_settled) shoot(pieces, from, latent, out.path);
    out.log_constant = -0.5 * std::log(2 * std::numbers::pi) * static_cast<double>(out.rows.size());
    for (Eigen::Index a = 0; a < out.spread.rows(); ++a) out.log_constant -= std::log(out.spread(a, a));
    return is_settled;
  }

  void update_latent(const Eigen::MatrixXd& doubt, Bridge& out) {
    const Eigen::Index rank = out.spread.rows();
    Eigen::MatrixXd early = times_transpose(from_latent_.topRows(rank), doubt);
    Eigen::MatrixXd late = covariance_.topRightCorner(rank, doubt.rows());
    whiten(out.spread, early);
    whiten(out.spread, late);
    offset_ = times_transpose(early.transpose(), out.innovation.transpose());
    out.doubt = covariance_.bottomRightCorner(doubt.rows(), doubt.rows());
    out.doubt -= times_transpose(late.transpose(), late.transpose());
  }

  /// One step of the classical Runge-Kutta rule, for `rate(node, value, slope)`. The middle is Hermite's cubic.
  template <class Rate>
  void step(double length, const double* start, double* middle, double* end, Eigen::Index size, Rate rate) {
    stages_.resize(5 * size);
    double* const k = stages_.data();
    double* const trial = k + (4 * size);
    rate(0, start, k);
    for (Eigen::Index stage = 1; stage < 4; ++stage) {
      const double* const last = k + ((stage - 1) * size);
      for (Eigen::Index i = 0; i < size; ++i) trial[i] = start[i] + ((stage < 3 ? 0.5 : 1) * length * last[i]);
      rate(stage < 3 ? 1 : 2, trial, k + (stage * size));
    }
    for (Eigen::Index i = 0; i < size; ++i) {
      const double change = length * (k[i] + (2 * (k[size + i] + k[(2 * size) + i])) + k[(3 * size) + i]) / 6;
      middle[i] = start[i] + (0.5 * change) + (length * (k[i] - k[(3 * size) + i]) / 8);
      end[i] = start[i] + change;
    }
  }

  void shoot(std::span<const GapPiece> pieces, const Eigen::VectorXd& from, const std::vector<int>& latent,
             Eigen::MatrixXd& path) {
    for (Eigen::Index k = 0; k < std::ssize(pieces); ++k) {
      const GapPiece& piece = pieces[k];
      double* const start = path.col(3 * k).data();
      std::copy_n(k == 0 ? from.data() : start - size_, size_, start);
      for (Eigen::Index j = 0; k == 0 && j < offset_.size(); ++j) start[latent[j]] += offset_[j];
      for (int i = 0; piece.shift != nullptr && i < size_; ++i) start[i] += (*piece.shift)[i];
      step(piece.length, start, start + size_, start + (2 * size_), size_,
           [&](int node, const double* z, double* rate) {
             for (int m = 0; m < monitors_; ++m) velocity_->extra(m) = control_(m, (3 * k) + node);
             velocity_->run(piece.time_of(node), z);
             std::copy_n(velocity_->from(0), size_, rate);
           });
    }
  }

  void linearise(std::span<const GapPiece> pieces, const Eigen::MatrixXd& path) {
    values_.resize(slope_tape_.outputs(), path.cols());
    for (Eigen::Index node = 0; node < path.cols(); ++node) {
      for (int m = 0; m < monitors_; ++m) slopes_->extra(m) = control_(m, node);
      slopes_->run(pieces[node / 3].time_of(node % 3), path.col(node).data());
      std::copy_n(slopes_->from(0), values_.rows(), values_.col(node).data());
    }
  }

  /// In order, by a QR factorisation where the gains are largest. It has no pivots, which would depend on the units.
  void choose_rows(std::vector<int>& rows) {
    Eigen::Index node = 0;
    values_.topRows(std::ssize(gains_)).colwise().squaredNorm().maxCoeff(&node);
    basis_.setZero(monitors_, size_);
    for (Eigen::Index k = 0; k < std::ssize(gains_); ++k) basis_(gains_[k].column, gains_[k].row) = values_(k, node);
    rows.clear();
    scratch_.resize(size_);
    for (int i = 0; i < named_ && std::ssize(rows) < monitors_; ++i) {
      auto rest = basis_.col(i).tail(monitors_ - std::ssize(rows));
      if (!(rest.norm() > 1e-7 * basis_.col(i).norm())) continue;
      double factor = 0;
      double length = 0;
      rest.makeHouseholderInPlace(factor, length);
      basis_.bottomRightCorner(rest.size(), size_ - i - 1)
          .applyHouseholderOnTheLeft(rest.tail(rest.size() - 1), factor, scratch_.data());
      rows.push_back(i);
    }
  }

  /// How the tracked variables at the end follow z at each node, and from that B.
  void trace_back(std::span<const GapPiece> pieces) {
    const auto count = std::ssize(tracked_);
    reach_.setZero(count, size_);
    for (Eigen::Index a = 0; a < count; ++a) reach_(a, tracked_[a]) = 1;
    halfway_.resize(count, size_);
    earlier_.resize(count, size_);
    responses_.setZero(count, monitors_ * values_.cols());
    const auto respond = [&](const Eigen::MatrixXd& reach, Eigen::Index node) {
      for (Eigen::Index k = 0; k < std::ssize(gains_); ++k) {
        for (Eigen::Index a = 0; a < count; ++a)
          responses_(a, (node * monitors_) + gains_[k].column) += reach(a, gains_[k].row) * values_(k, node);
      }
    };
    for (auto k = std::ssize(pieces) - 1; k >= 0; --k) {
      const auto rate = [&](int back, const double* reach, double* change) {
        std::fill_n(change, reach_.size(), 0.0);
        const double* slope = values_.col((3 * k) + 2 - back).data() + gains_.size();
        for (const auto& [i, j] : jacobian_) {
          for (Eigen::Index a = 0; a < count; ++a) change[(j * count) + a] += reach[(i * count) + a] * *slope;
          ++slope;
        }
      };
      step(pieces[k].length, reach_.data(), halfway_.data(), earlier_.data(), reach_.size(), rate);
      respond(reach_, (3 * k) + 2);
      respond(halfway_, (3 * k) + 1);
      respond(earlier_, 3 * k);
      reach_.swap(earlier_);
    }
  }

  [[nodiscard]] Eigen::Map<const Eigen::MatrixXd> response(Eigen::Index node) const {
    return {responses_.data() + (node * monitors_ * responses_.rows()), responses_.rows(), monitors_};
  }

  int named_;
  int size_;
  Eigen::Index monitors_;
  bool is_linear_;
  bool is_steady_;
  std::vector<Entry> gains_;     ///< the first outputs of `slopes_`
  std::vector<Entry> jacobian_;  ///< and the others
  Tape velocity_tape_;           ///< its extra inputs are u, and then h / 12
  Tape slope_tape_;
  std::optional<Evaluator<double>> velocity_;
  std::optional<Evaluator<double>> slopes_;

  std::vector<int> tracked_;  ///< the rows of the density, and then the latent variables
  Eigen::MatrixXd control_;   ///< u, as [monitor, node]
  Eigen::VectorXd offset_;    ///< of the latent variables at the start
  Eigen::MatrixXd values_;    ///< of `slopes_`, at each node
  Eigen::MatrixXd responses_;
  Eigen::MatrixXd covariance_;
  Eigen::MatrixXd from_latent_;
  Eigen::MatrixXd basis_;
  Eigen::VectorXd scratch_;
  Eigen::MatrixXd reach_;
  Eigen::MatrixXd halfway_;
  Eigen::MatrixXd earlier_;
  Eigen::VectorXd miss_;
  std::vector<double> stages_;
};

/// The bridges of a steady law through gaps of one length. They are a linear function of the two samples.
class RepeatedBridge {
 public:
  /// `scales` are changes of each variable that rounding does not hide.
  RepeatedBridge(GapLaw& law, std::span<const GapPiece> pieces, const Eigen::VectorXd& scales) {
    const Eigen::VectorXd zero = Eigen::VectorXd::Zero(scales.size());
    const auto solved = [&](const Eigen::VectorXd& from, const Eigen::VectorXd& to) {
      law.solve(pieces, from, to, {}, {}, bridge_);
      Eigen::VectorXd out(bridge_.innovation.size() + bridge_.path.size());
      std::copy_n(bridge_.path.data(), bridge_.path.size(),
                  std::copy_n(bridge_.innovation.data(), bridge_.innovation.size(), out.data()));
      return out;
    };
    const Eigen::VectorXd constant = solved(zero, zero);
    const std::vector<int> rows = bridge_.rows;
    response_.resize(constant.size(), 1 + zero.size() + std::ssize(rows));
    response_.col(0) = constant;
    for (Eigen::Index k = 0; k + 1 < response_.cols(); ++k) {
      const Eigen::Index i = k < zero.size() ? k : rows[k - zero.size()];
      const Eigen::VectorXd change = scales[i] * Eigen::VectorXd::Unit(zero.size(), i);
      response_.col(k + 1) = (solved(k < zero.size() ? change : zero, change) - constant) / scales[i];
    }
    input_.setOnes(response_.cols());
    bridge_.is_repeated = true;
  }

  /// Of the path it gives the end alone, unless all of it is needed.
  const Bridge& between(const Eigen::VectorXd& from, const Eigen::VectorXd& to, bool needs_path) {
    const Eigen::Index rank = bridge_.innovation.size();
    double* next = std::copy_n(from.data(), from.size(), input_.data() + 1);
    for (const int i : bridge_.rows) *next++ = to[i] - from[i];
    const auto output = [&](Eigen::Index k) {
      double total = 0;
      for (Eigen::Index j = 0; j < input_.size(); ++j) total += response_(k, j) * input_[j];
      return total;
    };
    for (Eigen::Index a = 0; a < rank; ++a) bridge_.innovation[a] = output(a);
    for (Eigen::Index k = needs_path ? 0 : bridge_.path.size() - from.size(); k < bridge_.path.size(); ++k)
      bridge_.path(k) = output(rank + k);
    return bridge_;
  }

 private:
  Bridge bridge_;
  Eigen::MatrixXd response_;  ///< of ξ and the path, to 1, the first sample, and the change
  Eigen::VectorXd input_;
};

}  // namespace cqtraj::detail
