// Finds the bridges of bridge.hpp by the Gauss-Newton method, one in each lane, and measures their errors.
// The path is held as its displacement from the first sample, so that a large offset of z costs no digits.
#pragma once

#include <algorithm>
#include <memory>
#include <numbers>
#include <vector>

#include "cqtraj/filter/kernels.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneBridges final : public BridgeSolver {
 public:
  LaneBridges(const BridgePlan& plan, const RealEquation& equation)
      : plan_(plan),
        equation_(equation),
        size_(plan.size),
        monitors_(plan.monitors),
        rank_(plan.rank),
        noisy_(static_cast<int>(plan.noisy.size())),
        stride_(equation.generators + (rank_ * equation.signals())),
        velocity_(plan.velocity),
        slopes_(plan.slopes),
        coefficients_(plan.coefficients),
        probes_(plan.probes),
        from_(size_),
        change_(size_),
        imputed_(rank_),
        point_(size_),
        innovation_(rank_),
        miss_(rank_) {}

  [[nodiscard]] std::size_t lanes() const override { return Real::kCount; }

  void solve(std::span<Bridge* const> bridges) override {
    constexpr int kMostRounds = 30;
    load(bridges);
    Mask settled = plan_.is_linear ? Real::kAll : 0;
    improve();
    for (int round = 1; round < kMostRounds && (is_finite(log_density_) & ~settled) != 0; ++round) settled = improve();
    // At a kink, or for a sample that is far out, the law is the Gaussian about the flow without noise.
    unsettled_ = Real::kAll & ~settled;
    if (unsettled_ != 0) {
      for (Real& u : control_) u.set(unsettled_, 0);
      improve();
    }
    if (plan_.is_linear || unsettled_ != 0) shoot();
    weigh();
    store(bridges);
    if (equation_.size == kQubit && !equation_.is_ket && steps_.size() == 1) store_maps(bridges);
  }

  void measure(std::span<Bridge* const> bridges, const Point& scales) override {
    if (plan_.feels_noise || !plan_.is_linear) probe(bridges);
    Real error = magnus_error();
    if (!is_trivial_) error += difference_of_halved_pieces(scales);
    for (int lane = 0; lane < std::ssize(bridges); ++lane) bridges[lane]->step_error = error[lane];
  }

  Point end_under(const Numbers& innovation) override {
    std::ranges::copy(innovation, miss_.begin());
    steer(miss_);
    shoot();
    Point end(size_);
    for (int i = 0; i < size_; ++i) end[i] = from_[i][0] + path_[path_.size() - size_ + i][0];
    return end;
  }

 private:
  using Real = Lanes<P>;
  using Reals = std::vector<Real>;

  struct Step {
    Real start = 0;
    Real length = 0;
    Reals shift;  ///< empty unless it is an instant in some lane

    /// A function may switch at either end, so the outer nodes lie just inside.
    [[nodiscard]] Real time_of(int node) const {
      const Real inset = min(fma(1e-9, length, (8 * kEpsilon) * abs(start)), 0.5 * length);
      return start + (node == 0 ? inset : node == 1 ? 0.5 * length : length - inset);
    }
  };

  [[nodiscard]] int nodes() const { return 3 * static_cast<int>(steps_.size()); }

  /// Spare lanes repeat the first bridge, and a lane with fewer pieces ends with some of no length.
  void load(std::span<Bridge* const> bridges) {
    std::size_t count = 0;
    for (const Bridge* bridge : bridges) count = std::max(count, bridge->pieces.size());
    steps_.assign(count, Step());
    for (int lane = 0; lane < std::ssize(bridges); ++lane) {
      const Bridge& bridge = *bridges[lane];
      const Mask own = lane == 0 ? Real::kAll : only(lane);
      gap_.set(own, bridge.end() - bridge.start());
      for (int i = 0; i < size_; ++i) {
        from_[i].set(own, bridge.from[i]);
        change_[i].set(own, bridge.to[i] - bridge.from[i]);
      }
      const auto given = rank_ - static_cast<int>(bridge.imputed.size());
      for (int a = 0; a < rank_; ++a) imputed_[a].set(own, a < given ? 0 : bridge.imputed[a - given]);
      for (std::size_t k = 0; k < count; ++k) {
        const Piece piece = k < bridge.pieces.size() ? bridge.pieces[k] : Piece{bridge.end(), 0};
        steps_[k].start.set(own, piece.start);
        steps_[k].length.set(own, piece.length);
        if (piece.instant != nullptr) steps_[k].shift.resize(size_, 0.0);
        for (std::size_t i = 0; i < steps_[k].shift.size(); ++i)
          steps_[k].shift[i].set(own, piece.instant != nullptr ? piece.instant->shift[i] : 0);
      }
    }
    control_.assign(nodes() * monitors_, 0.0);
    velocity_.extra(monitors_) = slopes_.extra(monitors_) = coefficients_.extra(RealEquation::kGap) = gap_;
    coefficients_.extra(RealEquation::kAlongPath) = 1;
    log_density_ = 0;
  }

  void store(std::span<Bridge* const> bridges) const {
    for (int lane = 0; lane < std::ssize(bridges); ++lane) {
      Bridge& bridge = *bridges[lane];
      const auto copy = [lane](const Real* values, std::size_t count, Numbers& out) {
        out.resize(count);
        for (std::size_t k = 0; k < count; ++k) out[k] = values[k][lane];
      };
      const std::size_t pieces = bridge.pieces.size();
      copy(innovation_.data(), rank_, bridge.innovation);
      copy(covariance_.data(), covariance_.size(), bridge.covariance);
      copy(response(static_cast<int>(3 * pieces / 2)), rank_ * monitors_, bridge.coupling);
      copy(weights_.data(), 2 * pieces * stride_, bridge.weights);
      copy(path_.data(), 3 * pieces * size_, bridge.path);
      for (std::size_t first = 0; first < bridge.path.size(); first += size_) {
        for (int i = 0; i < size_; ++i) bridge.path[first + i] += bridge.from[i];
      }
      bridge.log_density = log_density_[lane];
      bridge.has_converged = (unsettled_ & only(lane)) == 0;
      bridge.errors = {};
      bridge.map_errors = {0, kInfinity, kInfinity};
    }
  }

  const Real* at(const Real* displacement) {
    for (int i = 0; i < size_; ++i) point_[i] = from_[i] + displacement[i];
    return point_.data();
  }

  /// One step of the classical Runge-Kutta rule, for `rate(node, value, slope)`. The value at the start is followed by
  /// those in the middle, from Hermite's cubic, and at the end.
  template <class Rate>
  void runge_kutta(const Real& length, Real* start, int size, Rate rate) {
    stages_.resize(std::max<std::size_t>(stages_.size(), 5 * size));
    Real* const k = stages_.data();
    Real* const trial = k + (4 * size);
    for (int stage = 0; stage < 4; ++stage) {
      const Real reach = (stage < 3 ? 0.5 : 1) * length;
      for (int i = 0; i < size && stage > 0; ++i) trial[i] = fma(reach, k[((stage - 1) * size) + i], start[i]);
      rate((stage + 1) / 2, stage == 0 ? start : trial, k + (stage * size));
    }
    for (int i = 0; i < size; ++i) {
      const Real change = (length * (1. / 6)) * (k[i] + (2 * (k[size + i] + k[(2 * size) + i])) + k[(3 * size) + i]);
      start[size + i] = start[i] + (0.5 * change) + (0.125 * length * (k[i] - k[(3 * size) + i]));
      start[(2 * size) + i] = start[i] + change;
    }
  }

  /// Finds the path under the present control u.
  void shoot() {
    path_.resize(nodes() * size_);
    for (int k = 0; k < std::ssize(steps_); ++k) {
      const Step& step = steps_[k];
      Real* const start = path_.data() + (3 * k * size_);
      for (int i = 0; i < size_; ++i) start[i] = k == 0 ? Real(0) : start[i - size_];
      runge_kutta(step.length, start, size_, [&](int node, const Real* z, Real* rate) {
        for (int m = 0; m < monitors_; ++m) velocity_.extra(m) = control_[(((3 * k) + node) * monitors_) + m];
        velocity_.run(step.time_of(node), at(z));
        for (int i = 0; i < size_; ++i) rate[i] = velocity_[i];
      });
      for (std::size_t i = 0; i < step.shift.size(); ++i) start[(2 * size_) + i] += step.shift[i];
    }
  }

  /// B at a node, as [noisy variable, monitor]. `improve` turns its first rows into the coupling.
  [[nodiscard]] const Real* response(int node) const { return responses_.data() + (node * noisy_ * monitors_); }

  /// Finds B along the path, from the adjoint equation of how the end follows z at each node.
  void trace_back() {
    const int count = size_ * noisy_;
    const int outputs = plan_.slopes.outputs();
    values_.resize(3 * outputs);
    reach_.assign(3 * count, 0.0);
    for (int a = 0; a < noisy_; ++a) reach_[(plan_.noisy[a] * noisy_) + a] = 1;
    responses_.assign(nodes() * noisy_ * monitors_, 0.0);
    for (int k = static_cast<int>(steps_.size()) - 1; k >= 0; --k) {
      for (int back = 0; back < 3; ++back) {
        const int node = (3 * k) + 2 - back;
        for (int m = 0; m < monitors_; ++m) slopes_.extra(m) = control_[(node * monitors_) + m];
        slopes_.run(steps_[k].time_of(2 - back), at(&path_[node * size_]));
        std::copy_n(slopes_.from(0), outputs, &values_[back * outputs]);
      }
      runge_kutta(steps_[k].length, reach_.data(), count, [&](int back, const Real* reach, Real* rate) {
        std::fill_n(rate, count, 0.0);
        const Real* slope = values_.data() + (back * outputs) + plan_.gains.size();
        for (const auto& [i, j] : plan_.jacobian) {
          for (int a = 0; a < noisy_; ++a) rate[(j * noisy_) + a] += reach[(i * noisy_) + a] * *slope;
          ++slope;
        }
      });
      for (int back = 0; back < 3; ++back) {
        Real* const own = &responses_[((3 * k) + 2 - back) * noisy_ * monitors_];
        const Real* gain = &values_[back * outputs];
        for (const auto& [i, m] : plan_.gains) {
          for (int a = 0; a < noisy_; ++a)
            own[(a * monitors_) + m] += reach_[(back * count) + (i * noisy_) + a] * *gain;
          ++gain;
        }
      }
      std::copy_n(&reach_[2 * count], count, reach_.data());
    }
  }

  void steer(const Reals& innovation) {
    for (int node = 0; node < nodes(); ++node) {
      for (int m = 0; m < monitors_; ++m) {
        Real& u = control_[(node * monitors_) + m] = 0;
        for (int a = 0; a < rank_; ++a) u += response(node)[(a * monitors_) + m] * innovation[a];
      }
    }
  }

  /// One round of the Gauss-Newton method. Returns the lanes in which it has changed next to nothing.
  Mask improve() {
    // The determinant then errs by less than a millionth.
    constexpr double kSettled = 3e-5;
    shoot();
    trace_back();
    covariance_.assign(noisy_ * noisy_, 0.0);
    for (int a = 0; a < rank_; ++a) miss_[a] = change_[plan_.noisy[a]] - path_[path_.size() - size_ + plan_.noisy[a]];
    for (int node = 0; node < nodes(); ++node) {
      const Real weight = Piece::kSimpson[node % 3] * steps_[node / 3].length;
      for (int a = 0; a < noisy_; ++a) {
        for (int m = 0; m < monitors_; ++m) {
          const Real own = weight * response(node)[(a * monitors_) + m];
          if (a < rank_) miss_[a] += own * control_[(node * monitors_) + m];
          for (int b = 0; b <= a; ++b) covariance_[(a * noisy_) + b] += own * response(node)[(b * monitors_) + m];
        }
      }
    }
    factorise(covariance_.data(), noisy_, rank_);
    whiten(covariance_.data(), noisy_, rank_, miss_.data());
    for (int node = 0; node < nodes(); ++node) {
      for (int m = 0; m < monitors_; ++m)
        whiten(covariance_.data(), noisy_, rank_, &responses_[(node * noisy_ * monitors_) + m], monitors_);
    }
    Real change = 0;
    log_density_ = 0;
    for (int a = 0; a < rank_; ++a) {
      const Real spread = covariance_[a * (noisy_ + 1)];
      const Mask is_given = is_finite(change_[plan_.noisy[a]]);
      const Real xi = select(is_given, miss_[a], imputed_[a]);
      change += abs(xi - std::exchange(innovation_[a], xi));
      log_density_ -=
          select(is_given & ~(spread == 0), fma(0.5 * xi, xi, log(std::sqrt(2 * std::numbers::pi) * spread)), 0);
    }
    steer(innovation_);
    return change < kSettled;
  }

  /// Reads the coefficients along the path.
  void weigh() {
    constexpr std::array<double, 3> kMagnus = {1. / 4, 1. / 3, -1. / 12};
    weights_.assign(2 * steps_.size() * stride_, 0.0);
    for (int node = 0; node < nodes() && stride_ > 0; ++node) {
      const Step& step = steps_[node / 3];
      coefficients_.run(step.time_of(node % 3), at(&path_[node * size_]));
      Real* place = &weights_[2 * (node / 3) * stride_];
      const auto add = [&](const Real& value) {
        place[stride_] += kMagnus[2 - (node % 3)] * step.length * value;
        *place++ += kMagnus[node % 3] * step.length * value;
      };
      for (int j = 0; j < equation_.generators; ++j) add(coefficients_[j]);
      for (int a = 0; a < rank_; ++a) {
        for (int j = equation_.generators; const int m : equation_.monitors)
          add(coefficients_[j++] * response(node)[(a * monitors_) + m]);
      }
    }
  }

  using Square = std::array<Real, kQubit * kQubit>;

  /// out += factor × a b.
  CQTRAJ_KERNEL static void add_product(double factor, const Real* a, const Real* b, Real* out) {
    Square right;
    std::copy_n(b, right.size(), right.begin());
#pragma GCC unroll 16
    for (int k = 0; k < kQubit * kQubit; ++k) {
      const Real* const row = a + (k / kQubit * kQubit);
      const Real* const column = &right[k % kQubit];
      out[k] = fma(factor, fma(row[0], column[0], fma(row[1], column[4], fma(row[2], column[8], row[3] * column[12]))),
                   out[k]);
    }
  }

  /// out += factor × [a, b]. Returns a bound on the norm of that commutator.
  [[gnu::noinline]] static Real add_commutator(double factor, const Square& a, const Square& b, Square& out) {
    Square own{};
    add_product(1, a.data(), b.data(), own.data());
    add_product(-1, b.data(), a.data(), own.data());
    Real squares = 0;
    for (std::size_t k = 0; k < own.size(); ++k) out[k] = fma(factor, own[k], out[k]), squares += own[k] * own[k];
    return sqrt(squares);
  }

  /// The expansion of gap_map.hpp for a qubit, with the commutator of the two halves of the piece.
  void store_maps(std::span<Bridge* const> bridges) {
    // With a larger exponent the expansion is too rough to be used.
    constexpr double kLargest = 0.7;
    constexpr double kPrecision = 2e-6;  // at that size; a usual exponent is a third of it, and errs by 10⁻¹⁰
    const auto add = [&](int weight, const Real& factor, Square& out) {
      for (const auto& [i, j, value] : equation_.part_of(weight).entries) out[(i * kQubit) + j] += value * factor;
    };
    std::array<Square, 2> halves{};
    Square exponent{};
    Real size = 0;
    Real shift = 0;
    for (int k = 0; k < 2 * stride_; ++k) {
      const int j = k < stride_ ? k : k - stride_;
      const Real weight =
          weights_[k] * (j < equation_.generators ? 1 : innovation_[(j - equation_.generators) / equation_.signals()]);
      add(j, weight, halves[k < stride_ ? 0 : 1]);
      size += equation_.part_of(j).norm * abs(weight);
      shift += equation_.part_of(j).shift * weight;
    }
    const Real ordering = add_commutator(0.5, halves[1], halves[0], exponent);
    Square& sum = halves[0];
    for (std::size_t k = 0; k < sum.size(); ++k) exponent[k] += sum[k] += halves[1][k];
    Real second = 0;
    Real mixing = 0;
    for (int a = 0, j = equation_.generators; a < rank_ && equation_.signals() > 0; ++a) {
      Square signal{};
      Square commutator{};
      for (const int end = j + equation_.signals(); j < end; ++j) {
        add(j, weights_[j] + weights_[stride_ + j], signal);
        size += 0.5 * equation_.part_of(j).norm * abs(weights_[j] + weights_[stride_ + j]);
      }
      add_product(-0.5, signal.data(), signal.data(), exponent.data());
      mixing += add_commutator(1, signal, sum, commutator);
      second += add_commutator(1. / 12, signal, commutator, exponent) * (1. / 12);
      add_product(1. / 24, commutator.data(), commutator.data(), exponent.data());
    }
    Square map{};
    for (int k = 0; k < kQubit; ++k) map[k * (kQubit + 1)] = 1;
    // All the lanes take the terms for the largest exponent, so that a gap does not depend on its neighbours.
    series_.sum(map, kLargest, kPrecision,
                [&](double factor, const Real* last, Real* next) { add_product(factor, exponent.data(), last, next); });
    const Real random = size * size * fma(0.3, second, 0.1 * ordering);
    const Real systematic =
        select(size < kLargest, fma(0.1, random, (rank_ > 1 ? 1. / 12 : 0) * mixing * mixing), kInfinity);
    for (int lane = 0; lane < std::ssize(bridges); ++lane) {
      for (int k = 0; k < kQubit * kQubit; ++k) bridges[lane]->map[k] = map[k][lane];
      bridges[lane]->map.back() = shift[lane];
      bridges[lane]->map_errors = {0, random[lane], systematic[lane]};
    }
  }

  /// The first commutators that Magnus's rule leaves out, from the size of each exponent and of its variation.
  [[nodiscard]] Real magnus_error() const {
    Real error = 0;
    for (std::size_t k = 0; k < steps_.size(); ++k) {
      Real size = 0;
      Real variation = 0;
      for (int j = 0; j < stride_; ++j) {
        const Real& early = weights_[(2 * k * stride_) + j];
        const Real& late = weights_[(((2 * k) + 1) * stride_) + j];
        size += equation_.part_of(j).norm * (abs(early) + abs(late));
        variation += equation_.part_of(j).norm * abs(late - early);
      }
      error += variation * min(size * fma(size, size, 3 * variation) * (1. / 240), 1);
    }
    return error;
  }

  /// The sum of each weight over the gap, then the change of z, and last the log density.
  void summarise(Reals& out) const {
    out.assign(stride_, 0.0);
    for (std::size_t first = 0; first < weights_.size(); first += stride_) {
      for (int j = 0; j < stride_; ++j) out[j] += weights_[first + j];
    }
    out.insert(out.end(), path_.end() - size_, path_.end());
    out.push_back(log_density_);
  }

  /// The error of the pieces. The control is already so good that one round is enough for the shorter ones.
  Real difference_of_halved_pieces(const Point& scales) {
    summarise(coarse_);
    steps_.resize(2 * steps_.size());
    control_.resize(2 * control_.size());
    for (int k = (static_cast<int>(steps_.size()) / 2) - 1; k >= 0; --k) {
      const Real half = 0.5 * steps_[k].length;
      steps_[(2 * k) + 1] = {steps_[k].start + half, half, std::move(steps_[k].shift)};
      steps_[2 * k] = {steps_[k].start, half, {}};
      for (int m = 0; m < monitors_; ++m) {
        const auto u = [&](int node) { return select(unsettled_, 0, control_[(((3 * k) + node) * monitors_) + m]); };
        const Real quarter = (0.75 * u(1)) - (0.125 * (u(0) + u(2)));
        const std::array<Real, 6> finer = {u(0), fma(0.5, u(0), quarter), u(1), u(1), fma(0.5, u(2), quarter), u(2)};
        for (int node = 0; node < 6; ++node) control_[(((6 * k) + node) * monitors_) + m] = finer[node];
      }
    }
    improve();
    weigh();
    summarise(fine_);
    const auto difference = [&](int k) { return abs(fine_[k] - coarse_[k]); };
    Real error = 0;
    for (int j = 0; j < stride_; ++j)
      error += (equation_.part_of(j).norm + std::abs(equation_.part_of(j).shift)) * difference(j);
    for (int i = 0; i < size_; ++i) {
      if (!plan_.is_driven[i]) error += difference(stride_ + i) / (scales[i] + abs(coarse_[stride_ + i]));
    }
    // A sample that is far out has a large logarithm, and needs no more digits of it.
    Real squares = 0;
    for (const Real& xi : innovation_) squares += xi * xi;
    return select(unsettled_, 0, error) + (difference(stride_ + size_) / fma(0.1, squares, 1));
  }

  /// The differences of a function along one noise, as far as a bridge strays from its likeliest path.
  struct Differences {
    Real first = 0;
    Real second = 0;
    Real higher = 0;  ///< the third and the fourth, which are as large as the second at a kink

    /// From five values, which are `stride` apart.
    void add(const Real& weight, const Real* f, int stride) {
      const Real odd = 0.5 * (f[3 * stride] - f[stride]);
      const Real even = f[3 * stride] + f[stride] - (2 * f[2 * stride]);
      first += weight * abs(odd);
      second += weight * abs(even);
      higher += weight * (abs((0.5 * (f[4 * stride] - f[0])) - (2 * odd)) +
                          abs(f[4 * stride] + f[0] - (2 * f[2 * stride]) - (4 * even)));
    }
  };

  /// Reads the probes at five points along the noise m, about the middle of a piece. Their spacing is one and a half
  /// standard deviations of a Brownian bridge.
  void read_probes(int piece, int m, const Real& root) {
    const int outputs = plan_.probes.outputs();
    values_.resize(5 * outputs);
    const Real* const centre = &path_[((3 * piece) + 1) * size_];
    probes_.run(steps_[piece].time_of(1), at(centre));
    std::copy_n(probes_.from(0), outputs, &values_[2 * outputs]);
    stages_.assign(std::max<std::size_t>(stages_.size(), size_), 0.0);
    const Real* value = probes_.from(static_cast<int>(equation_.parts.size()));
    for (const auto& [i, noise] : plan_.gains) stages_[i] += (noise == m ? 0.75 : 0) * root * *value++;
    // The integral of a bridge strays by a third of its length times what the bridge does.
    for (const auto& [i, noise] : plan_.brackets)
      stages_[i] += (noise == m && !plan_.is_driven[i] ? 0.25 : 0) * root * gap_ * *value++;
    for (const int side : {-2, -1, 1, 2}) {
      for (int i = 0; i < size_; ++i) point_[i] = from_[i] + fma(side, stages_[i], centre[i]);
      probes_.run(steps_[piece].time_of(1), point_.data());
      std::copy_n(probes_.from(0), outputs, &values_[(2 + side) * outputs]);
    }
  }

  /// Estimates the leading terms that the law leaves out. The factors are those of the expansion in the gap's length,
  /// rounded up. They only decide which gaps are subdivided; the subdivision then measures the true error.
  void probe(std::span<Bridge* const> bridges) {
    const int outputs = plan_.probes.outputs();
    const Real root = sqrt(gap_);
    Real size = 0;    // of the generator over the gap
    Real signal = 0;  // likewise
    for (std::size_t k = 0; k < weights_.size(); ++k) {
      const int j = static_cast<int>(k % stride_);
      (j < equation_.generators ? size : signal) += equation_.part_of(j).norm * abs(weights_[k]);
    }
    Reals& unit = miss_;  // of each variable of the density
    for (int a = 0; a < rank_; ++a)
      unit[a] = select(covariance_[a * (noisy_ + 1)] > 0, 1 / covariance_[a * (noisy_ + 1)], 0);
    const auto unit_of = [&](int variable) {
      return plan_.place_of(variable) < rank_ ? unit[plan_.place_of(variable)] : Real(0);
    };
    Real classical = select(unsettled_, 0.3, Real(0));
    Real random = 0;
    Real systematic = 0;
    for (int m = 0; m < monitors_; ++m) {
      Differences generator;
      Differences signals;
      Differences gain;
      Differences drift;
      Real bracket = 0;
      Real twist = 0;
      for (int k = 0; k < std::ssize(steps_); ++k) {
        read_probes(k, m, root);
        const Real length = steps_[k].length;
        const Real share = length / root;
        const Real* f = values_.data();
        for (int j = 0; const RealMatrix& part : equation_.parts) {
          const bool is_signal = j++ >= equation_.generators;
          (is_signal ? signals : generator)
              .add((part.norm + std::abs(part.shift)) * (is_signal ? share : length), f++, outputs);
        }
        for (const auto& [i, noise] : plan_.gains) gain.add(share * unit_of(i), f++, outputs);
        for (const auto& [i, noise] : plan_.brackets)
          bracket += (noise == m ? 1 : 0) * length * root * unit_of(i) * abs(f++ [2 * outputs]);
        for (int a = 0; a < rank_; ++a, f += 2) {
          drift.add(length * unit[a], f, outputs);
          if (m == 0) twist += length * unit[a] * sqrt(f[(2 * outputs) + 1]);
        }
      }
      const Real bend = fma(gain.first, bracket, drift.second);
      classical +=
          (0.2 * (drift.higher + gain.higher)) + (bend * min(bracket + bend + gain.first, 1)) + (twist * twist);
      const Real coupled = generator.first + signals.first;
      const Real rate = min(size + bracket + (signal * signal), 1);
      random += 0.2 * ((generator.first * signal * (signal + rate)) + signals.second + generator.higher);
      systematic += (0.1 * coupled * coupled) + (0.2 * signals.first * rate) +
                    (0.1 * fma(generator.first, signal, generator.second) * rate);
    }
    // A probe may lie where a function is undefined.
    const auto bounded = [](double error) { return error < 1 ? error : 1; };
    for (int lane = 0; lane < std::ssize(bridges); ++lane)
      bridges[lane]->errors = {bounded(classical[lane]), bounded(random[lane]), bounded(systematic[lane])};
  }

  const BridgePlan& plan_;
  const RealEquation& equation_;
  int size_;
  int monitors_;
  int rank_;
  int noisy_;
  int stride_;  ///< of the weights
  /// Whether one piece is exact, because no function varies.
  bool is_trivial_ = std::ranges::all_of(plan_.motion, &Expr::is_constant) &&
                     std::ranges::all_of(equation_.coefficients, &Expr::is_constant);
  Evaluator<Real> velocity_;
  Evaluator<Real> slopes_;
  Evaluator<Real> coefficients_;
  Evaluator<Real> probes_;

  Series<Real> series_;

  std::vector<Step> steps_;
  Real gap_ = 0;
  Reals from_;
  Reals change_;  ///< from the first sample to the second
  Reals imputed_;
  Reals control_;  ///< u, as [node, monitor]
  Reals path_;     ///< [node, variable]
  Reals responses_;
  Reals covariance_;
  Reals weights_;
  Real log_density_ = 0;
  Mask unsettled_ = 0;

  Reals point_;
  Reals innovation_;
  Reals miss_;
  Reals stages_;
  Reals values_;
  Reals reach_;
  Reals coarse_;
  Reals fine_;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::unique_ptr<BridgeSolver> make_bridge_solver(const BridgePlan& plan, const RealEquation& equation) {
  return std::make_unique<LaneBridges<kNarrow>>(plan, equation);
}

}  // namespace cqtraj::detail
