// The operations by the names that expressions use.
#pragma once

#include <map>
#include <span>
#include <string>
#include <string_view>

#include "cqtraj/expr/complex.hpp"

namespace cqtraj::detail {

struct NamedOperation {
  int arity;
  ComplexExpr (*apply)(std::span<const ComplexExpr> arguments);
};

template <Op Which, std::size_t... Index>
ComplexExpr apply_entry(std::span<const ComplexExpr> x, std::index_sequence<Index...> /*unused*/) {
  using Entry = Operation<Which>;
  if constexpr (requires { Entry::complex(x[Index]...); }) {
    return Entry::complex(x[Index]...);
  } else if constexpr (requires { Entry::of(x[Index].re...); }) {
    return Entry::of(real_argument(x[Index])...);
  } else {
    return Expr::make(Which, {real_argument(x[Index])...});
  }
}

/// Those of the table, and those that are written in terms of them.
inline const std::map<std::string_view, NamedOperation>& named_operations() {
  using X = std::span<const ComplexExpr>;
  static const auto kNamed = []<int... Index>(std::integer_sequence<int, Index...>) {
    std::map<std::string_view, NamedOperation> named = {
        {"conj", {1, [](X x) { return conj(x[0]); }}},
        {"real", {1, [](X x) { return ComplexExpr(x[0].re); }}},
        {"imag", {1, [](X x) { return ComplexExpr(x[0].im); }}},
        {">", {2, [](X x) { return ComplexExpr(real_argument(x[0]) > real_argument(x[1])); }}},
        {">=", {2, [](X x) { return ComplexExpr(real_argument(x[0]) >= real_argument(x[1])); }}},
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
