// The entry of a Table. Its parts take the table as a further argument, and read it one lane at a time.
#pragma once

#include <memory>

#include "cqtraj/expr/operations/entry.hpp"

namespace cqtraj {

inline Expr interpolate(const Table& table, const Expr& x) {
  return Expr::make(detail::Op::kTable, {x}, std::make_shared<const Table>(table));
}

namespace detail {

template <>
struct Operation<Op::kTable> : Unbranched<1> {
  static constexpr std::string_view kName = "";

  static double value(double x, const Table& table) { return table(x); }

  template <Packs P>
  [[gnu::noinline]] static Lanes<P> value(const Lanes<P>& x, const Table& table) {
    Lanes<P> out;
    for (int lane = 0; lane < Lanes<P>::kCount; ++lane) out[lane] = table(x[lane]);
    return out;
  }

  static Expr change(const Expr& e, const Changes& d) { return interpolate(e.table()->derivative(), e[0]) * d[0]; }

  /// A piecewise polynomial may change its branch anywhere.
  static Expr switch_of(const Expr& e) { return e[0]; }

  template <class T>
  [[gnu::noinline]] static Enclosure<T> enclose(const Enclosure<T>& x, const Table& table) {
    using Range = Interval<T>;
    const PieceBounds<T> found = bounds_over(table, x.start, x.range.low, x.range.high);
    const Range range(found.low, found.high);
    const Range gain(found.least_slope, found.most_slope);
    Unresolved<T> own = x.leaving(Range(found.window_low, found.window_high), found.detail);
    own.to = select(found.has_corner > 0.0, own.to, T(kHuge));
    return {value(x.start, table), gain * x.slope, range, x.unresolved.times(gain.magnitude()) + own};
  }

 private:
  static PieceBounds<double> bounds_over(const Table& table, double start, double low, double high) {
    return table.pieces().bounds_over(start, low, high);
  }

  template <Packs P>
  static PieceBounds<Lanes<P>> bounds_over(const Table& table, const Lanes<P>& start, const Lanes<P>& low,
                                           const Lanes<P>& high) {
    PieceBounds<Lanes<P>> out{};
    PieceBounds<double> one{};
    for (int lane = 0; lane < Lanes<P>::kCount; ++lane) {
      const bool is_new =
          lane == 0 || start[lane] != start[lane - 1] || low[lane] != low[lane - 1] || high[lane] != high[lane - 1];
      if (is_new) one = bounds_over(table, start[lane], low[lane], high[lane]);
      out.low[lane] = one.low;
      out.high[lane] = one.high;
      out.least_slope[lane] = one.least_slope;
      out.most_slope[lane] = one.most_slope;
      out.window_low[lane] = one.window_low;
      out.window_high[lane] = one.window_high;
      out.detail[lane] = one.detail;
      out.has_corner[lane] = one.has_corner;
    }
    return out;
  }
};

}  // namespace detail
}  // namespace cqtraj
