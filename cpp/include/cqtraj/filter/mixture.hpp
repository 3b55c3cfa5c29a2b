// The conditioned state as a sum of components, each of which follows the same linear equation. There are two reasons
// to have more than one. Levels whose weights differ by more than a double can hold are put into layers, each with a
// scale of its own. And the state becomes correlated with the latent variables, which are noisy and not recorded, so it
// has a component at each of some values of those.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "cqtraj/filter/kernels.hpp"

namespace cqtraj::detail {

struct Component {
  ScaledVector state;
  Numbers latent = {};      ///< the value of each variable that is not recorded
  Numbers covariance = {};  ///< that those have gathered within the present gap
  double weight = 1;        ///< of a quadrature, which may be negative
};

using Mixture = std::vector<Component>;

inline ScaledVector sum_of(const Mixture& mixture) {
  ScaledVector total;
  for (const Component& component : mixture) total.add(component.state, component.weight);
  return total;
}

/// Sorts the entries into at most so many layers by their size, so that an unlikely level cannot underflow.
inline void sort_into_layers(Mixture& layers, const RealEquation& equation, std::size_t most) {
  const auto is_small = [&](int level) {
    const double population = equation.entry(layers[0].state.x.data(), level, level).real();
    return population > 0 && population < kLayer;
  };
  bool is_needed = layers.size() > 1;
  for (int level = 0; most > 1 && level < equation.dim; ++level) is_needed |= is_small(level);
  if (!is_needed) return;
  // Scales are relative to that of the largest layer, which keeps their digits.
  const double origin =
      std::ranges::max(layers, {}, [](const Component& c) { return c.state.log_scale; }).state.log_scale;
  Numbers signs(equation.size);
  Numbers logarithms(equation.size);
  for (int i = 0; i < equation.size; ++i) {
    ScaledVector entry{{0}, -kInfinity};
    for (const Component& layer : layers) {
      const double x = layer.state.x[i];
      entry.add({{std::copysign(1, x)}, layer.state.log_scale - origin + std::log(std::abs(x))});
    }
    signs[i] = std::copysign(1, entry.x[0]);
    logarithms[i] = entry.log_scale + std::log(std::abs(entry.x[0]));
  }
  const auto has_populations = [&] {
    for (int i = 0; i < equation.size; i += equation.is_ket ? 1 : equation.dim + 1) {
      if (logarithms[i] > -kInfinity) return true;
    }
    return false;
  };
  if (!has_populations()) return;
  for (layers.clear(); layers.size() < most && has_populations();) {
    const double top = std::ranges::max(logarithms);
    ScaledVector& layer = layers.emplace_back(Component{{Numbers(equation.size), origin + top}}).state;
    for (int i = 0; i < equation.size; ++i) {
      if (logarithms[i] > top + (std::log(kLayer) / equation.power()))
        layer.x[i] = signs[i] * std::exp(std::exchange(logarithms[i], -kInfinity) - top);
    }
  }
}

/// The one component for outcomes that have reached the same z. Kets give their mean, and add what that loses of their
/// mixture to `impurity`.
inline Component merged(const Mixture& outcomes, const RealEquation& equation, double& impurity) {
  if (!equation.is_ket) return {sum_of(outcomes)};
  const ScaledVector& first = outcomes[0].state;
  ScaledVector mean{Numbers(equation.size), first.log_scale};
  double total = 0;
  for (const Component& outcome : outcomes) {
    const Numbers& x = outcome.state.x;
    const double chance = outcome.weight * std::exp(equation.log_trace(outcome.state) - (2 * first.log_scale));
    const Complex factor =
        chance / std::sqrt(equation.trace(x.data())) * std::polar(1.0, std::arg(equation.overlap(x, first.x)));
    for (int i = 0; i < equation.dim; ++i) {
      const Complex term = factor * Complex(x[i], x[equation.dim + i]);
      mean.x[i] += term.real();
      mean.x[equation.dim + i] += term.imag();
    }
    total += chance;
  }
  impurity += std::abs(1 - std::exp(2 * (rescale(mean.x) - std::log(total))));
  mean.log_scale += 0.5 * std::log(total);
  return {mean};
}

/// Replaces components at scattered latent points by ones at the nodes of a rule, which are placed by their mean and
/// covariance. Both have the same moments up to a degree. The moments are matrices, so the correlation is kept.
/// Returns the mean.
inline Numbers move_to_nodes(Mixture& mixture, const RealEquation& equation, const Quadrature& rule, int degree) {
  const auto count = static_cast<int>(mixture[0].latent.size());
  const double log_total = equation.log_trace(sum_of(mixture));
  Numbers chances;
  Numbers mean(count);
  for (const Component& c : mixture) {
    chances.push_back(c.weight * equation.trace(c.state.x.data()) * std::exp(c.state.log_scale - log_total));
    for (int a = 0; a < count; ++a) mean[a] += chances.back() * (c.latent[a] - mixture[0].latent[a]);
  }
  for (int a = 0; a < count; ++a) mean[a] += mixture[0].latent[a];
  Numbers blur(static_cast<std::size_t>(count) * count);
  Numbers spread = blur;
  for (std::size_t j = 0; j < mixture.size(); ++j) {
    Numbers& y = mixture[j].latent;
    for (int a = 0; a < count; ++a) y[a] -= mean[a];
    for (std::size_t k = 0; k < blur.size(); ++k) {
      blur[k] += chances[j] * mixture[j].covariance[k];
      spread[k] += chances[j] * (mixture[j].covariance[k] + (y[k / count] * y[k % count]));
    }
  }
  // In coordinates where the whole covariance is 1 and the blur is diagonal, the polynomials are products.
  factorise(spread.data(), count, count);
  for (int a = 0; a < count; ++a) whiten(spread.data(), count, count, &blur[a], count);
  for (int a = 0; a < count; ++a) whiten(spread.data(), count, count, &blur[a * count]);
  Eigen::MatrixXcd matrix(count, count);
  std::ranges::copy(blur, matrix.data());
  const HermitianEigensystem axes = hermitian_eigensystem(matrix);
  const auto axis = [&](int a, int b) { return axes.vectors(b, a).real(); };

  std::vector<Numbers> polynomials;  // of each component and axis
  for (Component& c : mixture) {
    whiten(spread.data(), count, count, c.latent.data());
    for (int a = 0; a < count; ++a) {
      double along = 0;
      for (int b = 0; b < count; ++b) along += axis(a, b) * c.latent[b];
      polynomials.push_back(hermite_values(along, degree, axes.values[a]));
    }
  }
  Mixture out;
  Numbers sums;
  for (const QuadratureNode& node : rule) {
    Component& next = out.emplace_back(Component{{Numbers(equation.size), log_total}, mean});
    std::vector<Numbers> own;
    for (int a = 0; a < count; ++a) {
      own.push_back(hermite_values(node.point[a], degree));
      for (int b = 0; b < count; ++b) {
        for (int c = b; c < count; ++c) next.latent[c] += spread[(c * count) + b] * axis(a, b) * node.point[a];
      }
    }
    for (std::size_t j = 0; j < mixture.size(); ++j) {
      // The products of the two points' polynomials, summed by their total degree.
      sums.assign(degree + 1, 0);
      sums[0] = 1;
      for (int a = 0; a < count; ++a) {
        for (int n = degree; n > 0; --n) {
          for (int k = a == 0 ? n : 1; k <= n; ++k)
            sums[n] += sums[n - k] * own[a][k] * polynomials[(j * count) + a][k];
        }
      }
      next.state.add(mixture[j].state, node.weight * mixture[j].weight * std::reduce(sums.begin(), sums.end()));
    }
  }
  mixture = std::move(out);
  return mean;
}

}  // namespace cqtraj::detail
