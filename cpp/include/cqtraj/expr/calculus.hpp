// Sums and derivatives of expressions.
#pragma once

#include <algorithm>
#include <map>
#include <span>
#include <vector>

#include "cqtraj/expr/operations.hpp"

namespace cqtraj::detail {

template <class T>
void append(std::vector<T>& to, const std::vector<T>& more) {
  to.insert(to.end(), more.begin(), more.end());
}

/// An input of a tape other than z and t, which the tape's caller sets. A jump's draws are inputs of this kind.
inline Expr extra_input(int index) { return Expr::draw(index); }

/// A vector of expressions, indexed by variable. Components that are 0 are not stored.
using SparseVector = std::map<int, Expr>;

inline SparseVector sparse(const std::vector<Expr>& dense) {
  SparseVector out;
  for (int i = 0; i < std::ssize(dense); ++i) {
    if (!dense[i].is(0)) out.emplace_hint(out.end(), i, dense[i]);
  }
  return out;
}

inline std::vector<Expr> dense(const SparseVector& vector, int size) {
  std::vector<Expr> out(size, Expr());
  for (const auto& [index, value] : vector) out[index] = value;
  return out;
}

inline std::vector<Expr> values_of(const SparseVector& vector) {
  std::vector<Expr> out;
  out.reserve(vector.size());
  for (const auto& [index, value] : vector) out.push_back(value);
  return out;
}

inline Expr component(const SparseVector& vector, int index) {
  const auto found = vector.find(index);
  return found == vector.end() ? Expr() : found->second;
}

inline void add_to(SparseVector& vector, int index, const Expr& term) {
  vector[index] += term;
  if (vector[index].is(0)) vector.erase(index);
}

/// Adds in pairs, so that a long sum stays shallow.
inline Expr sum(std::span<const Expr> terms) {
  if (terms.size() <= 1) return terms.empty() ? 0 : terms[0];
  return sum(terms.first(terms.size() / 2)) + sum(terms.subspan(terms.size() / 2));
}

/// Adds from left to right, as a user would write the sum. A sum of very many terms would nest too deeply that way, and
/// is added in pairs.
inline Expr sum_in_order(std::span<const Expr> terms) {
  constexpr std::size_t kLongest = 64;
  if (terms.size() > kLongest) return sum(terms);
  Expr total;
  for (const Expr& term : terms) total += term;
  return total;
}

/// The margin of a requirement, with bounds that follow its `sources` and never rule out a negative value. The steps
/// must then resolve every feature of the sources, even where the margin itself cancels down to rounding.
inline Expr margin_from(const Expr& margin, const std::vector<Expr>& sources) {
  if (margin.is_constant() || sources.empty()) return margin;
  std::vector<Expr> terms;
  terms.reserve(sources.size());
  // The weights differ so that no terms cancel, and are huge so as to outweigh any tolerance added to the margin.
  for (const Expr& source : sources)
    terms.push_back(-1e28 * static_cast<double>(101 + terms.size()) * (source * source));
  return Expr::make(Op::kStandIn, {margin, sum(terms)});
}

/// The size of the terms that an expression adds up: the scale of its rounding error.
inline Expr magnitude(const Expr& root) {
  return rewritten({root}, [](const Expr& e, const std::vector<Expr>& of) {
    if (e.op() == Op::kAdd || e.op() == Op::kSub) return of[0] + of[1];
    if (e.op() == Op::kMul) return of[0] * of[1];
    if (e.op() == Op::kAbs) return of[0];
    return e.op() == Op::kDiv ? of[0] / abs(e[1]) : abs(e);
  })[0];
}

/// The roots, with some of the variables replaced.
inline std::vector<Expr> substituted(const std::vector<Expr>& roots, const std::map<int, Expr>& values) {
  return rewritten(roots, [&](const Expr& e, const std::vector<Expr>& of) {
    if (e.op() == Op::kVariable) return values.contains(e.index()) ? values.at(e.index()) : e;
    Expr changed = with_arguments(e, of);
    // What has become zero drops out.
    if (changed.same_as(e) || e.arity() != 2 || !(of[0].is(0) || of[1].is(0))) return changed;
    if (e.op() == Op::kAdd || e.op() == Op::kSub) return e.op() == Op::kAdd ? of[0] + of[1] : of[0] - of[1];
    return e.op() == Op::kMul ? of[0] * of[1] : changed;
  });
}

/// The root with `other` in place of `part`. A `where` whose condition thereby becomes constant is simplified.
inline Expr with_replaced(const Expr& root, const Expr& part, const Expr& other) {
  return rewritten({root}, [&](const Expr& e, const std::vector<Expr>& of) {
    if (e.same_as(part)) return other;
    return e.op() == Op::kWhere ? where(of[0], of[1], of[2]) : with_arguments(e, of);
  })[0];
}

/// The rate of change of each root, when the variables, time and the parameters change at the given rates.
inline std::vector<Expr> derivatives_along(const std::vector<Expr>& roots, const SparseVector& velocity,
                                           const Expr& time_rate, const SparseVector& parameter_rates = {}) {
  const Expr zero;
  return rewritten(roots, [&](const Expr& e, const std::vector<Expr>& of) {
    if (e.op() == Op::kVariable) return component(velocity, e.index());
    if (e.op() == Op::kTime) return time_rate;
    if (e.op() == Op::kParameter) return component(parameter_rates, e.index());
    Changes change = {zero, zero, zero};
    std::copy(of.begin(), of.end(), change.begin());
    return chain_rule(e, change);
  });
}

inline Expr derivative(const Expr& e, int variable) { return derivatives_along({e}, {{variable, 1}}, 0)[0]; }

/// The derivatives by all variables. A node visits only those that it reads, so a sum over n sites costs n log n.
inline SparseVector gradient(const Expr& root) {
  ByFingerprint<SparseVector> known;
  const Expr zero;
  for (const Expr& e : subexpressions({root})) {
    SparseVector& own = known[e.fingerprint()];
    if (e.op() == Op::kVariable) own[e.index()] = 1;
    std::map<int, Changes> changes;
    for (int i = 0; i < e.arity(); ++i) {
      for (const auto& [variable, change] : known.at(e[i].fingerprint())) {
        changes.try_emplace(variable, Changes{zero, zero, zero}).first->second.at(i) = change;
      }
    }
    for (const auto& [variable, change] : changes) {
      if (const Expr value = chain_rule(e, change); !value.is(0)) own.emplace_hint(own.end(), variable, value);
    }
  }
  return known.at(root.fingerprint());
}

/// The given variables, and all whose velocities depend on them, however indirectly.
inline std::vector<bool> downstream_of(const std::vector<bool>& given, const std::vector<Expr>& velocity) {
  std::vector<std::vector<int>> readers(given.size());
  std::vector<int> pending;
  for (int i = 0; i < std::ssize(given); ++i) {
    for (const int read : variables_in({velocity[i]})) readers[read].push_back(i);
    if (given[i]) pending.push_back(i);
  }
  std::vector<bool> reached(given.size());
  while (!pending.empty()) {
    const int variable = pending.back();
    pending.pop_back();
    if (!reached[variable]) append(pending, readers[variable]);
    reached[variable] = true;
  }
  return reached;
}

}  // namespace cqtraj::detail
