// The inner loops of the grid solver, and the rewritings of expressions that it needs.
#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <array>
#include <map>
#include <optional>
#include <span>
#include <tuple>

#include "bindings.hpp"
#include "cqtraj/planner/interface.hpp"
#include "elimination.hpp"

namespace cqtraj::bindings {
namespace {

template <class T>
std::span<const T> view(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

/// For a sparse pattern with a full diagonal: the step at which each unknown is eliminated, by approximate minimum
/// degree, and the entries and operations that the LU factors then take. Counting ends beyond `most` entries.
std::tuple<std::vector<int>, double, double> plan_elimination(const Array<int>& starts, const Array<int>& rows,
                                                              double most) {
  using Pattern = Eigen::SparseMatrix<float>;
  const py::gil_scoped_release release;
  const int size = static_cast<int>(starts.size()) - 1;
  const std::vector<float> ones(rows.size(), 1);
  Pattern pattern = Eigen::Map<const Pattern>(size, size, rows.size(), starts.data(), rows.data(), ones.data());
  Eigen::PermutationMatrix<Eigen::Dynamic> order;
  Eigen::AMDOrdering<int>()(pattern, order);
  pattern = pattern + Pattern(pattern.transpose());
  std::vector<int> places(size);
  for (int step = 0; step < size; ++step) places[order.indices()[step]] = step;

  // A row of L has an entry in each column on the paths from its own entries up the elimination tree.
  std::vector<int> parent(size, -1);
  std::vector<int> seen_in(size, -1);
  std::vector<int> counts(size, 1);
  double entries = size;
  double operations = size;
  for (int step = 0; step < size && entries < most; ++step) {
    for (Pattern::InnerIterator entry(pattern, order.indices()[step]); entry; ++entry) {
      for (int column = places[entry.index()]; column < step && seen_in[column] != step; column = parent[column]) {
        if (parent[column] < 0) parent[column] = step;
        seen_in[column] = step;
        entries += 2;
        operations += 2.0 * counts[column]++;
      }
    }
  }
  return {places, entries, operations};
}

/// Factorises diag(leaks · 2^(256 · block)) − G. The entries of G are the exact products `left` · `right`, ordered by
/// column, with column j starting at `starts[j]`. `report` is told of the work done, and may raise.
Elimination eliminate(const Array<int>& starts, const Array<int>& rows, const Array<double>& left,
                      const Array<double>& right, const std::vector<bool>& is_population, const Array<double>& leaks,
                      std::int64_t block, const py::function& report) {
  constexpr std::size_t kOperationsPerReport = 2'000'000;
  const int size = static_cast<int>(is_population.size());
  Elimination factors(is_population);
  std::vector<Elimination::Entry> entries;
  std::size_t operations = 0;
  for (int column = 0; column < size && !factors.is_singular(); ++column) {
    const Wide leak = Wide::of(leaks.at(column), 0, block);
    entries = {{column, leak}};
    if (is_population[column]) entries.push_back({size, -leak});
    for (int k = starts.at(column); k < starts.at(column + 1); ++k) {
      entries.push_back({rows.at(k), Wide::of(-left.at(k)) * Wide::of(right.at(k))});
    }
    operations += factors.add_column(entries);
    if (operations > kOperationsPerReport || column == size - 1) report(std::exchange(operations, 0));
  }
  return factors;
}

/// The solution times 2^(256 · block).
Array<double> solve(const Elimination& factors, const Array<double>& source, std::int64_t block) {
  std::vector<Wide> wide;
  for (const double value : view(source)) wide.push_back(Wide::of(value));
  std::vector<double> out;
  for (const Wide& value : factors.solve(std::move(wide))) out.push_back(value.in_units_of(-block));
  return to_array(out);
}

/// The Taylor coefficients in θ, as [order, unknown], of the solution of dy/dθ = Σₖ pₖ(θ) Aₖ y. The sparse rows are
/// those of the Aₖ side by side, and `polynomials` is [k, order]. The series ends after two terms whose weighted sums
/// of magnitudes are below `tolerance`, or at the order `most`.
py::array taylor_series(const Array<int>& starts, const Array<int>& columns, const Array<double>& values,
                        const Array<double>& polynomials, const Array<double>& y, const Array<double>& weights,
                        double tolerance, int most) {
  using Vector = Eigen::Map<const Eigen::VectorXd>;
  const py::ssize_t size = y.size();
  const py::ssize_t length = polynomials.shape(1);
  const auto start = view(starts);
  const auto column = view(columns);
  const auto value = view(values);
  Array<double> terms({py::ssize_t{most} + 1, size});
  std::copy_n(y.data(), size, terms.mutable_data());
  Eigen::VectorXd mixed(polynomials.shape(0) * size);
  py::ssize_t order = 0;
  for (int small = 0; order < most && (small < 2 || order < length);) {
    // A large series takes seconds, in which Python's main thread has to answer Ctrl-C.
    std::optional<py::gil_scoped_release> release;
    if (value.size() > 1'000'000) release.emplace();
    mixed.setZero();
    for (py::ssize_t k = 0; k < polynomials.shape(0); ++k) {
      for (py::ssize_t j = 0; j < std::min(length, order + 1); ++j) {
        const double factor = *polynomials.data(k, j) / static_cast<double>(order + 1);
        if (factor != 0) mixed.segment(k * size, size) += factor * Vector(terms.data(order - j), size);
      }
    }
    double* next = terms.mutable_data(++order);
    const double* source = mixed.data();
    for (py::ssize_t row = 0; row < size; ++row) {
      double sum = 0;
      for (int k = start[row]; k < start[row + 1]; ++k) sum += value[k] * source[column[k]];
      next[row] = sum;
    }
    small = Vector(next, size).cwiseAbs().dot(Vector(weights.data(), size)) < tolerance ? small + 1 : 0;
  }
  return terms[py::slice(0, order + 1, 1)];
}

template <class Replace>
std::vector<ComplexExpr> rewritten_parts(const std::vector<ComplexExpr>& expressions, Replace replace) {
  std::vector<Expr> parts;
  for (const ComplexExpr& e : expressions) parts.insert(parts.end(), {e.re, e.im});
  parts = detail::rewritten(parts, replace);
  std::vector<ComplexExpr> out;
  for (std::size_t i = 0; i < parts.size(); i += 2) out.emplace_back(parts[i], parts[i + 1]);
  return out;
}

/// With some of the variables replaced, by index.
std::vector<ComplexExpr> substituted(const std::vector<ComplexExpr>& expressions,
                                     const std::map<int, ComplexExpr>& values) {
  return rewritten_parts(expressions, [&](const Expr& e, const std::vector<Expr>& arguments) {
    const bool is_replaced = e.op() == detail::Op::kVariable && values.contains(e.index());
    return is_replaced ? values.at(e.index()).re : detail::with_arguments(e, arguments);
  });
}

/// With a new variable for each distinct part that is no sum, product or quotient, and the new number of variables.
std::pair<std::vector<ComplexExpr>, int> as_rational(const std::vector<ComplexExpr>& expressions, int variables) {
  using enum detail::Op;
  auto out = rewritten_parts(expressions, [&](const Expr& e, const std::vector<Expr>& arguments) {
    constexpr std::array kKept{kConstant, kVariable, kAdd, kSub, kMul, kDiv, kMulAdd, kReciprocal};
    const bool is_kept = std::ranges::find(kKept, e.op()) != kKept.end();
    return is_kept ? detail::with_arguments(e, arguments) : Expr::variable(variables++);
  });
  return {out, variables};
}

}  // namespace

void register_solver(py::module_& module) {
  py::class_<Elimination>(module, "Elimination")
      .def(py::init(&eliminate))
      .def("solve", &solve)
      .def_property_readonly("is_singular", &Elimination::is_singular)
      .def_property_readonly("determinant", [](const Elimination& factors) {
        const Wide value = factors.determinant();
        return std::pair(value.high, Wide::kBitsPerBlock * value.block);
      });
  module.def("plan_elimination", &plan_elimination);
  module.def("taylor_series", &taylor_series);
  module.def("substituted", &substituted);
  module.def("as_rational", &as_rational);
}

}  // namespace cqtraj::bindings
