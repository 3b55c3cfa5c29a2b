// Carries z and the conditioned state across the gaps between samples, and measures how wrong that leaves them.
//
// Two things are measured, on some of the gaps. Twice as many pieces show whether there are enough. And the law of the
// whole gap is held against that of its two halves, summed over the point between them (Chapman and Kolmogorov), which
// shows all that the law leaves out.
#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <vector>

#include "cqtraj/filter/gap_pieces.hpp"

namespace cqtraj::detail {

class GapFilter {
 public:
  Eigen::VectorXd z;
  Eigen::VectorXd state;  ///< in the map's real coordinates
  double state_error = 0;

  /// `scales` are the changes of the variables in a usual gap.
  GapFilter(const Model& model, GapMap& map, const std::vector<bool>& is_recorded, Eigen::VectorXd scales, double gap,
            double gaps)
      : law_(model), map_(map), scales_(std::move(scales)), gaps_(gaps) {
    std::vector<bool> is_driven(model.declared());
    std::vector<Expr> motion = model.velocity;
    for (const MonitorChannel& monitor : model.monitors) {
      for (const auto& [variable, gain] : monitor.gain) is_driven[variable] = true;
      append(motion, values_of(monitor.gain));
    }
    divider_.emplace(model, map, is_driven, scales_, gap);
    const std::vector<bool> is_noisy = downstream_of(is_driven, model.velocity);
    const std::vector<int> read = variables_in(map.coefficients());
    reads_path_ = !read.empty() || divider_->reads_path();
    feels_noise_ = std::ranges::any_of(read, [&](int variable) { return is_noisy[variable]; });
    for (const int i : variables_in(motion)) {
      if (i < model.named() && is_noisy[i]) carried_.push_back(i);
      if (i < model.named() && is_noisy[i] && !is_recorded[i]) latent_.push_back(i);
    }
    doubt_.setZero(std::ssize(latent_), std::ssize(latent_));
  }

  std::vector<GapPiece> pieces;  ///< of the bridge at hand

  /// Adds those of the time between two events.
  void add_stretch(const GapPiece& whole) {
    add_evenly(whole, longest_);
    is_uneven_ |= whole.shift != nullptr;
  }

  /// Before the stretches of a bridge, which is no longer than the gap that has these samples.
  void begin(double start, double length, const Eigen::VectorXd& to, bool is_plain) {
    if (is_plain && (count_ >= next_look_ || length > 1.5 * longest_gap_)) choose_pieces(start, length, to);
    if (is_plain && count_ >= next_check_) check(start, length, to);
    count_ += is_plain ? 1 : 0;
    pieces.clear();
    is_uneven_ = false;
  }

  const Bridge& solve(const Eigen::VectorXd& to) {
    // Evenly spaced times differ by their rounding.
    const auto is_like = [&](const std::pair<double, std::size_t>& other) {
      return pieces.size() == other.second && std::abs(pieces[0].length - other.first) <= 1e-7 * other.first;
    };
    is_repeated_ = law_.is_steady() && !is_uneven_ && latent_.empty();
    if (is_repeated_ && !is_like(repeated_shape_)) {
      is_repeated_ = is_like(last_shape_);
      last_shape_ = {pieces[0].length, pieces.size()};
      if (is_repeated_) repeat(to);
    }
    const Bridge* bridge = is_repeated_ ? &repeated_->between(z, to, reads_path_) : nullptr;
    if (bridge == nullptr || divider_->divide(pieces, bridge->path, z)) {
      is_uneven_ |= resolve(to, latent_, doubt_) || is_repeated_;
      is_repeated_ = false;
      bridge = &bridge_;
    }
    map_.follow(pieces, *bridge);
    return *bridge;
  }

  /// The state across the whole of a bridge without events. Returns the logarithm of its trace.
  double transport(const Bridge& bridge) {
    const double gain = transport(bridge, state);
    if (shadow_.size() == 0) return gain;
    const double miss = transport(bridge, shadow_) - gain;
    squares_ += miss * miss;
    state_error = std::max(state_error, (shadow_ - state).norm());
    return gain;
  }

  /// `is_smooth` if nothing but `transport` has acted on the state.
  void end(const Bridge& bridge, const Eigen::VectorXd& to, bool is_smooth) {
    for (Eigen::Index i = 0; i < z.size(); ++i)
      z[i] = std::isnan(to[i]) ? bridge.path(i, bridge.path.cols() - 1) : to[i];
    if (!latent_.empty()) doubt_ = bridge.doubt;
    if (!bridge.has_converged) note_error(kUnconverged);
    if (!is_smooth) disturb();
  }

  void disturb() { shadow_.resize(0); }

  /// In the log likelihood of one gap. Both laws have the weight 1, so such errors add up as a random walk.
  void note_error(double error) { squares_ += error * error; }

  [[nodiscard]] double likelihood_error() const {
    return std::sqrt(squares_) + std::max(std::abs(drift_) - (3 * std::sqrt(drift_variance_)), 0.0);
  }

 private:
  /// What a Gaussian misses at a kink, roughly.
  static constexpr double kUnconverged = 0.03;
  /// The gaps that are checked in a long record.
  static constexpr double kChecks = 256;

  struct Outcome {
    double log_density;
    Eigen::VectorXd state;
    Eigen::VectorXd end;
    bool is_exact = false;  ///< whether it comes of the series
  };

  void add_evenly(const GapPiece& whole, double longest) {
    const int count = whole.length > longest ? static_cast<int>(std::ceil(whole.length / longest)) : 1;
    for (int k = 0; k < count; ++k) {
      pieces.push_back(
          {whole.start + (k * whole.length / count), whole.length / count, k == 0 ? whole.shift : nullptr});
    }
  }

  /// Solves for the bridge, until its pieces hide nothing. Returns whether it had to divide any.
  bool resolve(const Eigen::VectorXd& to, const std::vector<int>& latent, const Eigen::MatrixXd& doubt) {
    // Each round places a switch in z to the cube of the last one's error.
    constexpr int kMostRounds = 6;
    for (int round = 0;; ++round) {
      law_.solve(pieces, z, to, latent, doubt, bridge_);
      if (round == kMostRounds || !divider_->divide(pieces, bridge_.path, z)) return round > 0;
    }
  }

  void repeat(const Eigen::VectorXd& to) {
    repeated_shape_ = last_shape_;
    repeated_.emplace(law_, pieces, scales_);
    map_.forget();
    // A larger table takes longer to make than to use.
    if (!map_.is_steady() || !(uses_series_ || state.size() <= 16)) return;
    map_.follow(pieces, repeated_->between(z, to, true));
    map_.tabulate();
  }

  double transport(const Bridge& bridge, Eigen::VectorXd& x) {
    std::optional<double> exact = is_repeated_ ? map_.look_up(bridge.innovation, x) : std::nullopt;
    if (!exact && (uses_series_ || is_uneven_)) exact = map_.expand(x);
    return exact ? *exact : map_.split(0, pieces.size(), x);
  }

  Outcome along(std::span<const GapPiece> own, const Bridge& bridge, const Outcome& from, bool by_series) {
    map_.follow(own, bridge);
    Outcome out{from.log_density + bridge.log_density(), from.state, bridge.path.rightCols(1)};
    const std::optional<double> exact = by_series ? map_.expand(out.state) : std::nullopt;
    out.is_exact = exact.has_value();
    out.log_density += exact ? *exact : map_.split(0, own.size(), out.state);
    return out;
  }

  /// The sample, moved out to where it needs as many pieces as nearly any will.
  Eigen::VectorXd demanding(double start, double length, Eigen::VectorXd sample) {
    constexpr double kFarOut = 2.5;
    pieces.clear();
    add_evenly({start, length}, longest_);
    law_.solve(pieces, z, sample, {}, {}, bridge_);
    const double size = bridge_.innovation.norm();
    // The first gap may need far more pieces before its noise is known at all.
    if (count_ == 0 || !(size > 0 && size < kFarOut)) return sample;
    const Eigen::VectorXd end = law_.end_under(pieces, z, bridge_, (kFarOut / size) * bridge_.innovation);
    for (const int i : bridge_.rows) sample[i] = end.allFinite() ? end[i] : sample[i];
    return sample;
  }

  void choose_pieces(double start, double length, const Eigen::VectorXd& sample) {
    const Eigen::VectorXd to = demanding(start, length, sample);
    const double tolerance = std::clamp(0.03 / gaps_, 1e-7, 1e-5);
    // Those of a steady law cost nothing after the first gaps.
    const double most = law_.is_linear() ? 16384 : 256;
    const auto with = [&](double longest, bool by_series) {
      pieces.clear();
      add_evenly({start, length}, longest * (1 + 1e-6));
      resolve(to, latent_, doubt_);
      return along(pieces, bridge_, {0, state, z}, by_series);
    };
    const auto distance = [&](const Outcome& a, const Outcome& b) {
      // A sample that is far out has a large logarithm, and needs no more digits of it.
      double total = (std::abs(a.log_density - b.log_density) / (1 + (0.1 * bridge_.innovation.squaredNorm()))) +
                     (a.state - b.state).norm();
      for (Eigen::Index i = 0; i < z.size(); ++i)
        total += std::isnan(to[i]) ? std::abs(a.end[i] - b.end[i]) / scales_[i] : 0;
      return total < 1 ? total : 1;
    };
    double longest = length / std::ceil(std::max(length / longest_, 1.0));
    Outcome coarse = with(longest, true);
    double error = kInfinity;
    for (bool is_first = true;; is_first = false) {
      Outcome fine = with(longest / 2, true);
      const double previous = std::exchange(error, distance(coarse, fine));
      longest_ = (is_first && error < tolerance / 100 ? 2 : 1) * longest * (1 + 1e-6);
      // At a kink in a variable with noise the error falls slowly, and the law's own is larger.
      if (error < tolerance || (error < 0.03 && error > previous / 5)) break;
      if (length / longest >= most) {
        note_error(error * std::sqrt(gaps_ / 16));
        state_error = std::max(state_error, (coarse.state - fine.state).norm());
        break;
      }
      longest /= 2;
      coarse = std::move(fine);
    }
    has_series_ = coarse.is_exact;
    // The errors of the splitting have the mean zero.
    const double slight = std::min(0.1 / std::sqrt(gaps_), 1e-3) * (uses_series_ ? 0.1 : 1);
    const bool used_series = std::exchange(uses_series_, distance(coarse, with(longest, false)) > slight);
    if (uses_series_ && !used_series && state.size() > 16) repeated_shape_ = {};
    longest_gap_ = std::max(longest_gap_, length);
    next_look_ = count_ + std::clamp(count_ / 4, count_ == 0 ? 1.0 : 8.0, 2048.0);
  }

  /// The sum over the first half's noise has three of Gauss's points along each noise, about the likeliest path.
  void check(double start, double length, const Eigen::VectorXd& to) {
    const double stride = next_check_ - last_check_;
    last_check_ = count_;
    next_check_ = count_ + std::clamp(std::floor(gaps_ / kChecks), gaps_ < 32 ? 1.0 : 8.0, 4 * kChecks);
    if (law_.is_linear() && (map_.is_trivial() || (has_series_ && !feels_noise_))) return;
    pieces.clear();
    for (const double offset : {0.0, length / 2}) add_evenly({start + offset, length / 2}, longest_);
    resolve(to, {}, {});
    const auto middle = std::ranges::lower_bound(pieces, start + (length / 2), {}, &GapPiece::start);
    const std::span<const GapPiece> early(pieces.begin(), middle);
    const std::span<const GapPiece> late(middle, pieces.end());
    const Outcome from{0, state, z};
    // What the splitting adds to the series has been measured with the pieces.
    const bool by_series = has_series_;
    const Outcome whole = along(pieces, bridge_, from, by_series);
    Bridge likeliest;
    law_.solve(early, z, bridge_.path.col(3 * std::ssize(early)), {}, {}, likeliest);
    if (likeliest.rows != bridge_.rows) return;
    const Eigen::MatrixXd spread = spread_of_first_half(early, likeliest);
    std::vector<int> latent = carried_;
    std::erase_if(latent, [&](int i) { return std::ranges::count(likeliest.rows, i) > 0; });

    const Eigen::Index rank = spread.rows();
    double total = 0;
    Eigen::VectorXd mean = Eigen::VectorXd::Zero(state.size());
    Bridge half;
    for (Eigen::Index k = -1; k < 2 * rank; ++k) {
      Eigen::VectorXd noise = likeliest.innovation;
      if (k >= 0) noise += (k % 2 == 0 ? 1 : -1) * std::numbers::sqrt3 * spread.col(k / 2);
      const Eigen::VectorXd point = law_.end_under(early, z, likeliest, noise);
      law_.solve(early, z, point, latent, Eigen::MatrixXd::Zero(std::ssize(latent), std::ssize(latent)), half);
      Outcome own = along(early, half, from, by_series);
      own.log_density += -half.log_density() - (0.5 * noise.squaredNorm());
      law_.solve(late, own.end, to, latent, Eigen::MatrixXd(half.doubt), half);
      own = along(late, half, own, by_series);
      const double weight = (k < 0 ? 1 - (static_cast<double>(rank) / 3) : std::exp(1.5) / 6) *
                            spread.diagonal().prod() * std::exp(own.log_density - whole.log_density);
      total += weight;
      mean += weight * own.state;
    }
    // Far out in the tail, a model is wrong for the record by more than its law could be.
    if (bridge_.innovation.squaredNorm() < 36 * static_cast<double>(rank) || rank == 0)
      count_errors(std::log(total), (mean / total) - whole.state, std::max(stride, 1.0));
    // A check costs as much as a gap for each of its points.
    next_check_ = count_ + std::ceil((next_check_ - count_) * std::max(1.0, static_cast<double>(rank) / 4));
  }

  /// The lower triangle whose square is the covariance of the first half's ξ, given that of the whole gap.
  [[nodiscard]] Eigen::MatrixXd spread_of_first_half(std::span<const GapPiece> early, const Bridge& first) const {
    const Eigen::Index rank = first.spread.rows();
    Eigen::MatrixXd shared = Eigen::MatrixXd::Zero(rank, rank);
    for (Eigen::Index node = 0; node < first.path.cols(); ++node) {
      shared += GapPiece::kSimpson[node % 3] * early[node / 3].length *
                times_transpose(first.coupling_at(node), bridge_.coupling_at(node));
    }
    Eigen::MatrixXd rest = Eigen::MatrixXd::Identity(rank, rank) - times_transpose(shared, shared);
    factorise(rest);
    return rest;
  }

  /// The errors of a gap that stands for `stride` of them. Two halves still have a quarter of the error.
  void count_errors(double miss, const Eigen::VectorXd& change, double stride) {
    constexpr double kWhole = 4. / 3;
    // The gaps over which a state is taken to remember, where that is not worth measuring.
    const double memory = std::min(gaps_, 2000.0);
    if (!std::isfinite(miss + change.sum())) return note_error(kUnconverged * std::sqrt(stride));
    miss = kWhole * std::clamp(miss, -1.0, 1.0);
    squares_ += stride * miss * miss;
    drift_ += stride * miss;
    drift_variance_ += (stride * miss) * (stride * miss);
    const double size = kWhole * change.norm();
    usual_change_ += (size - usual_change_) / std::min(++checks_, 16.0);
    state_error = std::max(state_error, size);
    if (map_.is_ket()) {
      // The halves leave a mixture, whose mean ket is shorter.
      impurity_ += ((-2 * kWhole * change.dot(state)) - impurity_) / checks_;
      if (checks_ >= std::min(gaps_, 16.0)) state_error = std::max(state_error, impurity_ * memory);
    } else if (usual_change_ * memory > 0.01) {
      // A second state gathers the errors, and forgets them as the true one would.
      if (shadow_.size() == 0) shadow_ = state;
      const double next_stride = std::clamp(std::floor(2e-3 / usual_change_), 1.0, next_check_ - count_);
      shadow_ += (kWhole * next_stride) * change;
      next_check_ = count_ + next_stride;
    } else {
      disturb();
    }
  }

  GapLaw law_;
  GapMap& map_;
  std::optional<GapDivider> divider_;
  Eigen::VectorXd scales_;
  double gaps_;
  bool reads_path_;
  bool feels_noise_;          ///< whether an operator reads a variable that noise reaches
  std::vector<int> carried_;  ///< the variables that noise reaches, and that the motion reads
  std::vector<int> latent_;   ///< those of them that the record leaves out
  Eigen::MatrixXd doubt_;     ///< their covariance

  Bridge bridge_;
  std::optional<RepeatedBridge> repeated_;
  std::pair<double, std::size_t> repeated_shape_;  ///< the length and number of its pieces
  std::pair<double, std::size_t> last_shape_;
  bool is_repeated_ = false;
  bool is_uneven_ = false;
  bool has_series_ = false;  ///< whether the last look could use it
  bool uses_series_ = false;
  double longest_ = kInfinity;  ///< of a piece
  double longest_gap_ = 0;

  double count_ = 0;  ///< of the gaps without events
  double next_look_ = 0;
  double next_check_ = 0;
  double last_check_ = 0;
  double checks_ = 0;
  double squares_ = 0;
  double drift_ = 0;  ///< the sum of the errors in the log likelihood
  double drift_variance_ = 0;
  double usual_change_ = 0;
  double impurity_ = 0;
  Eigen::VectorXd shadow_;
};

}  // namespace cqtraj::detail
