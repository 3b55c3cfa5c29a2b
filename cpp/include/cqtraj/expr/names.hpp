// The operations by the names that expressions use.
#pragma once

#include <map>
#include <span>
#include <string>
#include <string_view>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/expr/complex.hpp"

namespace cqtraj::detail {

struct NamedOperation {
  int arity;
  ComplexExpr (*apply)(std::span<const ComplexExpr> arguments);
};

template <Op Which, std::size_t... Index>
ComplexExpr apply_entry(std::span<const ComplexExpr> x, std::index_sequence<Index...> /*unused*/) {
  using Entry = Operation<Which>;
  if constexpr (requires { Entry::kTakesComplex; }) {
    return Entry::value(x[Index]...);
  } else if constexpr (requires { Entry::of(x[Index].re...); }) {
    return Entry::of(real_argument(x[Index])...);
  } else {
    return Expr::make(Which, {real_argument(x[Index])...});
  }
}

template <Expr (*Function)(const Expr&)>
NamedOperation of_one_real() {
  return {1, [](std::span<const ComplexExpr> x) { return ComplexExpr(Function(real_argument(x[0]))); }};
}

template <Expr (*Function)(const Expr&, const Expr&)>
NamedOperation of_two_reals() {
  return {2, [](std::span<const ComplexExpr> x) {
            return ComplexExpr(Function(real_argument(x[0]), real_argument(x[1])));
          }};
}

/// Whether an argument that was written as complex, such as x + 0j, may lie on the branch cut along x < 0.
inline bool may_be_on_cut(const ComplexExpr& a) {
  return a.is_real() && !a.is_constant() && !(global_bounds(a.re).low >= 0);
}

inline ComplexExpr principal_log(const ComplexExpr& a) {
  return may_be_on_cut(a) ? ComplexExpr(log(abs(a.re)), where(real_domain(a.re >= 0), 0, kPi)) : log(a);
}

inline ComplexExpr principal_power(const ComplexExpr& a, const ComplexExpr& exponent) {
  if (!may_be_on_cut(a) || (exponent.is_real() && is_whole(exponent.re))) return pow(a, exponent);
  const ComplexExpr minus_one(-1.0);
  const ComplexExpr turn = exponent.is_real() && exponent.re.is(0.5) ? sqrt(minus_one) : pow(minus_one, exponent);
  return pow(abs(a), exponent) * where(real_domain(a.re >= 0), ComplexExpr(1.0), turn);
}

/// The operations that have an entry in operations/, and those that are composed of them.
inline const std::map<std::string_view, NamedOperation>& named_operations() {
  using X = std::span<const ComplexExpr>;
  static const auto kNamed = []<int... Index>(std::integer_sequence<int, Index...>) {
    std::map<std::string_view, NamedOperation> named = {
        {"conj", {1, [](X x) { return conj(x[0]); }}},
        {"real", {1, [](X x) { return ComplexExpr(x[0].re); }}},
        {"imag", {1, [](X x) { return ComplexExpr(x[0].im); }}},
        {"arg", {1, [](X x) { return ComplexExpr(cqtraj::atan2(x[0].im, x[0].re)); }}},
        {"where", {3, [](X x) { return where(real_argument(x[0]), x[1], x[2]); }}},
        {"principal log", {1, [](X x) { return principal_log(x[0]); }}},
        {"principal **", {2, [](X x) { return principal_power(x[0], x[1]); }}},
        {">", of_two_reals<cqtraj::operator> >()},
        {">=", of_two_reals<cqtraj::operator>= >()},
        {"acos", of_one_real<cqtraj::acos>()},
        {"acosh", of_one_real<cqtraj::acosh>()},
        {"asin", of_one_real<cqtraj::asin>()},
        {"atanh", of_one_real<cqtraj::atanh>()},
        {"ceil", of_one_real<cqtraj::ceil>()},
        {"log10", of_one_real<cqtraj::log10>()},
        {"sinc", of_one_real<cqtraj::sinc>()},
        {"atan2", of_two_reals<cqtraj::atan2>()},
        {"heaviside", of_two_reals<cqtraj::heaviside>()},
        {"hypot", of_two_reals<cqtraj::hypot>()},
        {"mod", of_two_reals<cqtraj::mod>()},
        {"!=", {2, [](X x) { return ComplexExpr(1 - equal(real_argument(x[0]), real_argument(x[1]))); }}},
    };
    const auto add = [&]<Op Which>() {
      using Entry = Operation<Which>;
      if constexpr (!Entry::kName.empty()) {
        named[Entry::kName] = {Entry::kArity,
                               [](X x) { return apply_entry<Which>(x, std::make_index_sequence<Entry::kArity>()); }};
      }
    };
    (add.template operator()<static_cast<Op>(kFirstOperation + Index)>(), ...);
    return named;
  }(AllOperations());
  return kNamed;
}

}  // namespace cqtraj::detail
