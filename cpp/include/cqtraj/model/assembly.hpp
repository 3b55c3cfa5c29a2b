// Checks a description, and reduces its channels to plain jumps and monitors.
#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/model/builder.hpp"
#include "cqtraj/model/checks.hpp"
#include "cqtraj/model/continuity.hpp"
#include "cqtraj/model/expectations.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/model/rate_matrix.hpp"
#include "cqtraj/model/truncation.hpp"

namespace cqtraj::detail {

/// Checks a description and reduces it to a model.
class Assembly {
 public:
  explicit Assembly(const Description& description) {
    model_.variables = description.variables;
    model_.dim = dimension_of(description);
    model_.decay = OperatorSum(model_.dim);
    model_.expectations = description.expectations;
    for (const Matrix& matrix : model_.expectations) check_.check_matrix(matrix, "an expectation");
    is_paired_.resize(model_.inputs());
    for (const auto& [q, p] : description.pairs) {
      partners_[q] = {p, -1};
      partners_[p] = {q, 1};
      is_paired_[q] = is_paired_[p] = true;
    }
    model_.velocity = dense(
        hamiltonian_flow(description.classical_hamiltonian, "classical_hamiltonian", model_.written), model_.size());
    for (const auto& [i, drift] : check_.components(description.drift, "drift")) model_.velocity[i] += drift;
    for (Labelled& written : model_.written) written.is_flow = true;
    model_.hamiltonian = hermitian_op(description.hamiltonian, "hamiltonian");
    for (const auto& channel : description.channels) {
      add_channel(channel);
      ++source_;
    }
    model_.hamiltonian = model_.hamiltonian.transformed(hermitian_part);
    model_.decay = model_.decay.transformed(hermitian_part);
    Checker::check_finite(model_.hamiltonian, "the Hamiltonian with its couplings");
    Checker::check_finite(model_.decay, "the total jump rate");
    model_.acting = acting_expectations(model_);
    model_.velocity.resize(model_.size());
    for (const TriggerChannel& trigger : model_.triggers) refuse_exact_hits(trigger);
    const std::vector<int> dims = description.dims.empty() ? std::vector{model_.dim} : description.dims;
    set_top_levels(description.top_levels == std::vector{-1} ? top_of_subsystems(model_, dims)
                                                             : description.top_levels);
  }

  Model take() { return std::move(model_); }

 private:
  static int dimension_of(const Description& description) {
    std::optional<Eigen::Index> dim = description.dim;
    double product = 1;
    for (const int size : description.dims) product *= std::max(size, 0);
    if (!description.dims.empty()) {
      if (product < 1 || product > kMaxDimension || (dim && static_cast<double>(*dim) != product)) {
        throw InputError(text("the product of dims is ", product, ", but must be ",
                              dim ? text("dim, which is ", *dim) : text("from 1 to ", kMaxDimension)));
      }
      dim = static_cast<Eigen::Index>(product);
    }
    const auto look_at = [&](const Operator& op) {
      for (const Term& term : op) {
        if (!dim && term.matrix.rows() > 0) dim = term.matrix.rows();
      }
    };
    look_at(description.hamiltonian);
    for (const auto& channel : description.channels) {
      std::visit(
          [&](const auto& kind) {
            if constexpr (requires { kind.ops; }) {
              std::for_each(kind.ops.begin(), kind.ops.end(), look_at);
            } else if constexpr (requires { kind.jumps; }) {
              for (const Jump& jump : kind.jumps) look_at(jump.op);
            } else {
              if constexpr (requires { kind.feedback; }) look_at(kind.feedback);
              look_at(kind.op);
            }
          },
          channel);
    }
    const Eigen::Index found = dim.value_or(1);
    if (found < 1 || found > kMaxDimension) {
      throw InputError(text("dim is ", found, ", but must be from 1 to ", kMaxDimension));
    }
    return static_cast<int>(found);
  }

  /// Marks all that comes of the channel, errors too, with its index.
  void add_channel(const Channel& channel) {
    const std::size_t written = model_.written.size();
    const std::size_t requirements = model_.requirements.size();
    const std::size_t continuities = model_.continuities.size();
    const std::size_t jumps = model_.jumps.size();
    const std::size_t monitors = model_.monitors.size();
    try {
      std::visit([this](const auto& kind) { add(kind, text("channels[", source_, "]")); }, channel);
    } catch (InputError& error) {
      error.channel = source_;
      throw;
    }
    const auto mark = [this](std::span<Labelled> items) {
      for (Labelled& item : items) item.channel = source_;
    };
    mark(std::span(model_.written).subspan(written));
    for (JumpChannel& jump : std::span(model_.jumps).subspan(jumps)) mark(jump.move.written);
    for (MonitorChannel& monitor : std::span(model_.monitors).subspan(monitors)) mark(monitor.written);
    for (Requirement& item : std::span(model_.requirements).subspan(requirements)) item.complaint.channel = source_;
    for (Continuity& item : std::span(model_.continuities).subspan(continuities)) item.complaint.channel = source_;
  }

  void set_top_levels(std::vector<int> levels) {
    for (int& level : levels) {
      if (level < -model_.dim || level >= model_.dim) {
        throw InputError(text("truncated names level ", level, ", but the model's dimension is ", model_.dim));
      }
      level = (level + model_.dim) % model_.dim;
    }
    std::sort(levels.begin(), levels.end());
    levels.erase(std::unique(levels.begin(), levels.end()), levels.end());
    model_.top_levels = std::move(levels);
  }

  void require(const Expr& margin, const std::string& complaint, double weight = 0) {
    // Whether so small a rate matters depends on the length of the run, so it is judged there.
    const double undecided = weight > 0 ? 1e-12 / weight : 0;
    if (margin.is_constant() && margin.value() < -undecided) throw InputError(complaint);
    if (global_bounds(margin).low >= 0) return;
    const std::vector<Expr> parts = subexpressions({margin});
    const bool rings = std::any_of(parts.begin(), parts.end(), [](const Expr& e) {
      return e.op() == Op::kTable && e.table()->pieces().smoothness() == 2;
    });
    model_.requirements.push_back(
        {complaint + (rings ? "; a cubic Table overshoots its points, and one with kind='monotone' does not" : ""),
         margin, weight});
  }

  void neglect(const std::string& what, double size) {
    if (size > 0) model_.neglected.push_back({what, size});
  }

  void require_zero(const Residual& residual, const std::string& complaint) {
    if (residual.value.is(0)) return;
    if (probe(residual, model_.inputs()) == Verdict::kDiffers) throw InputError(complaint);
    require(residual.margin(), complaint);
  }

  OperatorSum hermitian_op(const Operator& terms, const std::string& label) {
    OperatorSum op = check_.op(terms, label);
    const double rounding = rounding_of(terms);
    neglect(text("a part of ", label, " that is not Hermitian"), neglected_skew(op, rounding));
    for (const Residual& residual : hermiticity_residuals(op, rounding)) {
      require_zero(residual, label + " is not Hermitian: its terms must add up to their own adjoint");
    }
    return op;
  }

  SparseVector hamiltonian_flow(const ComplexExpr& energy, const std::string& label, std::vector<Labelled>& written) {
    const Expr h = Checker(model_, written).real(energy, label);
    is_paired_.resize(model_.inputs());
    SparseVector velocity;
    for (const auto& [variable, slope] : gradient(h)) {
      if (!is_paired_[variable]) continue;
      const auto [partner, sign] = partners_.at(variable);
      velocity[partner] = sign > 0 ? slope : -slope;
    }
    const std::string name = text("a derivative of ", quote(label, energy));
    for (const auto& [variable, value] : velocity) written.push_back({name, value});
    if (const Expr edged = part_that_can_jump(h, is_paired_); !edged.is(0)) {
      const std::string complaint = quote(label, energy) + " has a step, where its force would be infinite; " +
                                    "smooth it, for example with tanh";
      if (shows_step(edged, is_paired_)) throw InputError(complaint);
      std::vector<int> canonical = variables_in({edged});
      std::erase_if(canonical, [this](int variable) { return !is_paired_[variable]; });
      model_.continuities.push_back({complaint, edged, canonical});
    }
    return velocity;
  }

  Move move_of(const Kick& kick, const std::string& label) const {
    Move move{.change = {}, .duration = {}, .draws = kick.draws, .written = {}};
    if (kick.draws.size() > kMaxVariables) {
      throw InputError(text(label, " has ", kick.draws.size(), " draws; the limit is ", kMaxVariables));
    }
    if (!kick.flow.empty() && !kick.shift.empty()) {
      throw InputError(text(label, " has both a shift and a flow; give one"));
    }
    if (kick.flow.empty() == kick.duration.has_value()) {
      throw InputError(text(label, ": flow and duration go together"));
    }
    Checker check(model_, move.written, static_cast<int>(kick.draws.size()));
    if (kick.duration) {
      move.change = check.components(kick.flow, label + ".flow");
      move.duration = check.real(*kick.duration, label + ".duration");
    } else {
      move.change = check.components(kick.shift, label + ".shift");
    }
    return move;
  }

  void add(const Jump& jump, const std::string& label) {
    const OperatorSum op = check_.op(jump.op, label + ".operator");
    const Expr rate = check_.real(jump.rate, label + ".rate");
    const OperatorSum square = op.adjoint_times(op);
    require(rate + (16 * kEpsilon * rounding_scale(rate)), text(quote(label + ".rate", jump.rate), " is negative"),
            weight_of(square));
    model_.decay.add(rate, square);
    model_.jumps.push_back({source_, op, rate, move_of(jump.kick, label)});
  }

  /// A bound on the norm of L†L, or 1 if its coefficients have none.
  static double weight_of(const OperatorSum& square) {
    const double bound = global_bounds(square.norm_bound()).high;
    return bound < kHuge ? bound : 1;
  }

  /// Zero for a rate that cannot be negative, so that nothing is checked as it runs.
  [[nodiscard]] Expr rounding_scale(const Expr& rate) const {
    return global_bounds(rate).low < 0 ? magnitude(rate) : 0;
  }

  void require_pairs(const std::string& what) const {
    if (partners_.empty()) throw InputError(what + ", which needs a pair of classical variables to act on");
  }

  void add(const Coupling& coupling, const std::string& label) {
    require_pairs(label + " is a Coupling");
    const OperatorSum op = check_.op(coupling.op, label + ".operator");
    const OperatorSum square = op.adjoint_times(op);
    const Expr tau = check_.real(coupling.tau, label + ".tau");
    require(tau.is(0) ? -1 : tau, text(quote(label + ".tau", coupling.tau), " is not positive"));
    if (!tau.is_constant()) {
      model_.written.push_back({text("the reciprocal of ", quote(label + ".tau", coupling.tau)), 1 / tau});
    }
    Move move{.change = {}, .duration = tau, .draws = {}, .written = {}};
    move.change = hamiltonian_flow(coupling.h, label + ".h", move.written);
    model_.hamiltonian.add(check_.real(coupling.h, label + ".h"), square);
    model_.decay.add(1 / tau, square);
    model_.jumps.push_back({source_, op, 1 / tau, std::move(move)});
  }

  void add(const CorrelatedJumps& jumps, const std::string& label) {
    const std::vector<OperatorSum> ops = operators_of(jumps.ops, label);
    double weight = 0;
    double neglected = 0;
    for (const OperatorSum& op : ops) weight += weight_of(op.adjoint_times(op));
    const std::vector<RateMode> modes = check_hermitian_coefficients(jumps.rates, ops.size(), label + ".rates")
                                            ? constant_modes(jumps.rates, label + ".rates", neglected)
                                            : positive_modes(jumps.rates, label + ".rates is not positive semidefinite",
                                                             rounding_of(jumps.rates), weight);
    neglect(text("a negative eigenvalue of ", label, ".rates"), neglected * weight);
    for (std::size_t a = 0; a < ops.size(); ++a) {
      for (std::size_t b = 0; b < ops.size(); ++b) {
        const ComplexExpr& rate = jumps.rates[a][b];
        if (!rate.re.is(0) || !rate.is_real()) model_.decay.add(rate, ops[b].adjoint_times(ops[a]));
      }
    }
    const Move move = move_of(jumps.kick, label);
    for (const RateMode& mode : modes) {
      OperatorSum mixed(model_.dim);
      for (std::size_t a = 0; a < ops.size(); ++a) mixed.add(mode.mix[a], ops[a]);
      model_.jumps.push_back({source_, mixed, mode.rate, move});
    }
  }

  std::vector<OperatorSum> operators_of(const std::vector<Operator>& given, const std::string& label) {
    if (given.empty()) throw InputError(label + ".operators is empty");
    std::vector<OperatorSum> ops;
    ops.reserve(given.size());
    for (const Operator& op : given) ops.push_back(check_.op(op, text(label, ".operators[", ops.size(), "]")));
    return ops;
  }

  /// Checks the shape and the entries of a matrix, and returns whether it is constant.
  bool check_coefficients(const RateMatrix& matrix, std::size_t rows, std::size_t columns, const std::string& label) {
    if (matrix.size() != rows ||
        std::any_of(matrix.begin(), matrix.end(), [&](const auto& row) { return row.size() != columns; })) {
      throw InputError(text(label, " must have shape (", rows, ", ", columns, "), but has shape (", matrix.size(), ", ",
                            matrix.empty() ? 0 : matrix.back().size(), ")"));
    }
    bool constant = true;
    for (std::size_t a = 0; a < rows; ++a) {
      for (std::size_t b = 0; b < columns; ++b) {
        constant &= check_.complex(matrix[a][b], text(label, "[", a, "][", b, "]")).is_constant();
      }
    }
    return constant;
  }

  bool check_hermitian_coefficients(const RateMatrix& matrix, std::size_t size, const std::string& label) {
    const bool constant = check_coefficients(matrix, size, size, label);
    const double rounding = rounding_of(matrix);
    for (std::size_t a = 0; a < size; ++a) {
      for (std::size_t b = 0; b <= a; ++b) {
        const ComplexExpr difference = matrix[a][b] - conj(matrix[b][a]);
        const Expr scale = magnitude(matrix[a][b].re) + magnitude(matrix[a][b].im) +
                           (std::min(1.0, 1e9 * rounding) * sqrt(abs(matrix[a][a].re * matrix[b][b].re)));
        for (const Expr& part : {difference.re, difference.im}) {
          require_zero({part, scale, rounding}, text(label, " is not Hermitian: entry [", a, "][", b,
                                                     "] is not the conjugate of [", b, "][", a, "]"));
        }
      }
    }
    return constant;
  }

  std::vector<RateMode> positive_modes(const RateMatrix& matrix, const std::string& complaint, double rounding,
                                       double weight = 0) {
    std::vector<Expr> margins;
    std::vector<RateMode> modes = varying_modes(matrix, margins, rounding);
    for (const Expr& margin : margins) require(margin, complaint, weight);
    return modes;
  }

  /// The equation is completely positive where [[2 D2, D1], [D1†, D0 transposed]] is positive semidefinite.
  /// Each column of that matrix's Cholesky factor holds the gains and the operator of one perfect monitor.
  void add(const Diffusion& diffusion, const std::string& label) {
    const auto earlier = std::ssize(model_.written);
    const std::vector<OperatorSum> ops = operators_of(diffusion.ops, label);
    const std::size_t driven = diffusion.variables.size();
    bool constant = check_hermitian_coefficients(diffusion.d0, ops.size(), label + ".D0");
    constant &= check_coefficients(diffusion.d1, driven, ops.size(), label + ".D1");
    constant &= check_hermitian_coefficients(diffusion.d2, driven, label + ".D2");
    const double rounding = std::max({rounding_of(diffusion.d0), rounding_of(diffusion.d1), rounding_of(diffusion.d2)});
    positive_modes(diffusion.d0, label + ".D0 is not positive semidefinite", rounding);
    positive_modes(diffusion.d2, label + ".D2 is not positive semidefinite", rounding);
    RateMatrix block(driven + ops.size(), std::vector<ComplexExpr>(driven + ops.size()));
    for (std::size_t a = 0; a < ops.size(); ++a) {
      for (std::size_t i = 0; i < driven; ++i) block[driven + a][i] = conj(diffusion.d1[i][a]);
      for (std::size_t b = 0; b < ops.size(); ++b) block[driven + a][driven + b] = diffusion.d0[b][a];
    }
    for (std::size_t i = 0; i < driven; ++i) {
      for (std::size_t j = 0; j < driven; ++j) block[i][j] = 2 * check_.real(diffusion.d2[i][j], label + ".D2");
    }
    std::string complaint = label + " breaks the decoherence-diffusion trade-off, 2 D2 >= D1 D0^-1 D1†";
    if (constant) {
      const double factor = least_factor(block, driven);
      complaint += std::isinf(factor) ? ", by an infinite factor: D1 acts where D0 or D2 is zero"
                                      : text(": D2, or else D0, must be at least ", factor, " times as large");
    }
    const std::vector<RateMode> modes = positive_modes(block, complaint, rounding);
    const std::vector<Labelled> written(model_.written.begin() + earlier, model_.written.end());
    for (std::size_t k = 0; k < modes.size(); ++k) {
      // A trade-off that is just met leaves only rounding for the last modes.
      if (modes[k].rate.is_constant() && modes[k].rate.value() <= 1e-10 * block[k][k].re.value()) continue;
      const Expr root = sqrt(max(modes[k].rate, 0));
      MonitorChannel channel{source_, OperatorSum(model_.dim), {}, 1, written};
      for (std::size_t i = 0; i < driven; ++i) {
        add_to(channel.gain, check_.variable_index(diffusion.variables[i], label + ".variables"),
               root * modes[k].mix[i].re);
      }
      for (std::size_t a = 0; a < ops.size(); ++a) {
        channel.op.add(ComplexExpr(root) * conj(modes[k].mix[driven + a]), ops[a]);
      }
      model_.monitors.push_back(std::move(channel));
    }
  }

  void add(const Monitor& monitor, const std::string& label) {
    MonitorChannel channel;
    Checker check(model_, channel.written);
    channel.source = source_;
    channel.efficiency = efficiency_of(monitor.efficiency, label);
    channel.op = check.op(monitor.op, label + ".operator");
    channel.gain = check.components(monitor.gain, label + ".gain");
    if (monitor.feedback.empty()) {
      model_.monitors.push_back(std::move(channel));
    } else {
      add_feedback(channel, hermitian_op(monitor.feedback, label + ".feedback").transformed(hermitian_part));
    }
  }

  double efficiency_of(const ComplexExpr& given, const std::string& label) {
    const Expr efficiency = check_.real(given, label + ".efficiency");
    if (!efficiency.is_constant() || efficiency.value() < 0 || efficiency.value() > 1) {
      throw InputError(text(quote(label + ".efficiency", given), " must be a constant from 0 to 1"));
    }
    return efficiency.value();
  }

  /// After Wiseman and Milburn: the same record comes from a perfect monitor of √η c - iF, beside an unread one of
  /// √(1 - η) c, and the Hamiltonian gains the Hermitian part of √η F c.
  void add_feedback(const MonitorChannel& monitor, const OperatorSum& feedback) {
    MonitorChannel read{source_, OperatorSum(model_.dim), monitor.gain, 1, monitor.written};
    MonitorChannel unread{source_, OperatorSum(model_.dim), {}, 1, monitor.written};
    read.op.add(std::sqrt(monitor.efficiency), monitor.op);
    unread.op.add(std::sqrt(1 - monitor.efficiency), monitor.op);
    model_.hamiltonian.add(1, feedback.adjoint_times(read.op));
    read.op.add(Complex(0, -1), feedback);
    model_.monitors.push_back(std::move(read));
    if (!unread.op.empty()) model_.monitors.push_back(std::move(unread));
  }

  /// Adds h to the Hamiltonian, and returns the force operator {z, h} on each variable.
  std::map<int, OperatorSum> interact(const Operator& terms, const std::string& label, std::vector<Labelled>& written) {
    const OperatorSum h = hermitian_op(terms, label).transformed(hermitian_part);
    model_.hamiltonian.add(1, h);
    std::map<int, OperatorSum> forces;
    for (const auto& [coefficient, matrix] : h.parts()) {
      for (const auto& [variable, slope] : hamiltonian_flow(coefficient, label, written)) {
        forces.try_emplace(variable, model_.dim).first->second.add(slope, matrix);
      }
    }
    std::erase_if(forces, [](const auto& force) { return force.second.empty(); });
    return forces;
  }

  /// A monitor of F / (2σ√η) with the gain σ makes dz = <F> dt + σ dW.
  void add(const BackReaction& reaction, const std::string& label) {
    require_pairs(label + " is a BackReaction");
    std::vector<Labelled> written;
    const std::map<int, OperatorSum> forces = interact(reaction.op, label + ".h", written);
    const SparseVector noise = Checker(model_, written).components(reaction.noise, label + ".noise");
    const double efficiency = efficiency_of(reaction.efficiency, label);
    if (efficiency == 0) throw InputError(label + ".efficiency is 0, for which the decoherence would be infinite");
    for (const auto& [variable, force] : forces) {
      if (noise.contains(variable)) continue;
      const std::string& name = model_.variables[variable];
      throw InputError(text(label, ".h exerts a force on '", name,
                            "', which has no noise, so the decoherence would be infinite; ",
                            "give it some, as in noise={'", name, "': 0.1}"));
    }
    for (const auto& [variable, strength] : noise) {
      MonitorChannel channel{source_, OperatorSum(model_.dim), {{variable, strength}}, efficiency, written};
      if (const auto force = forces.find(variable); force != forces.end()) {
        channel.written.push_back(
            {text("the reciprocal of ", label, ".noise['", model_.variables[variable], "']"), 1 / strength});
        channel.op.add(1 / (2 * std::sqrt(efficiency) * strength), force->second);
      }
      model_.monitors.push_back(std::move(channel));
    }
  }

  void add(const MeanField& field, const std::string& label) {
    require_pairs(label + " is a MeanField");
    for (const auto& [variable, force] : interact(field.op, label + ".h", model_.written)) {
      for (const auto& [slope, matrix] : force.parts()) {
        model_.velocity[variable] += slope * expectation_among(model_.expectations, model_.declared(), matrix);
      }
    }
  }

  void add(const Trigger& trigger, const std::string& label) {
    if (trigger.jumps.empty() && !trigger.stop) throw InputError(label + " does nothing: give it jumps, or stop");
    TriggerChannel channel{.source = source_, .when = {}, .jumps = {}, .stop = trigger.stop, .written = {}};
    Checker check(model_, channel.written);
    const Expr when = check.real(trigger.when, label + ".when");
    channel.when = when.op() == Op::kLess || when.op() == Op::kLessEqual ? when : where(when, 1, 0);
    OperatorSum excess(model_.dim);
    excess.add(-1, identity(model_.dim));
    double rounding = 1e-9;
    for (const Jump& jump : trigger.jumps.empty() ? std::vector{Jump{{ComplexExpr(1)}}} : trigger.jumps) {
      const std::string name = text(label, ".jumps[", channel.jumps.size(), "]");
      const OperatorSum op = check.op(jump.op, name + ".operator");
      const Expr rate = check.real(jump.rate, name + ".rate");
      if (rate.is_constant() && rate.value() < 0) throw InputError(name + ".rate is negative");
      excess.add(rate, op.adjoint_times(op));
      rounding = std::max(rounding, rounding_of(jump.op));
      channel.jumps.push_back({source_, op, rate, move_of(jump.kick, name)});
    }
    // What varies is checked at each firing.
    if (excess.varying_coefficients().empty() && !excess.empty() &&
        largest_entry(excess.parts()[0].matrix) > rounding) {
      throw InputError(text(label,
                            ": its jumps do not add up to certainty. The sum of rate × L†L must be 1, but is off by ",
                            largest_entry(excess.parts()[0].matrix)));
    }
    for (Labelled& item : channel.written) item.channel = source_;
    model_.triggers.push_back(std::move(channel));
  }

  /// What moves continuously would pass any one value unseen.
  void refuse_exact_hits(const TriggerChannel& trigger) const {
    SparseVector moving = sparse(model_.velocity);
    for (const MonitorChannel& monitor : model_.monitors) moving.insert(monitor.gain.begin(), monitor.gain.end());
    for (const Expr& e : subexpressions({trigger.when})) {
      if (e.op() != Op::kEqual || derivatives_along({switch_of(e)}, moving, 1)[0].is(0)) continue;
      InputError error(text(trigger.written.front().label,
                            " tests something that moves for equality, which it would pass unseen; use >= or <="));
      error.channel = trigger.source;
      throw std::move(error);
    }
  }

  Model model_;
  Checker check_{model_, model_.written};
  /// For each variable of a pair: the one that a slope in it drives, and the sign in Hamilton's equation.
  std::map<int, std::pair<int, int>> partners_;
  std::vector<bool> is_paired_;
  int source_ = 0;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Model assemble(const Description& description) { return Assembly(description).take(); }

}  // namespace cqtraj::detail
