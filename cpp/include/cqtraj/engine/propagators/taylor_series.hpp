// The Taylor series of z and the ket at the start of a step, from the plan's recurrences.
// This is the part of a step between jumps that is compiled, by running it on symbolic lanes.
#pragma once

#include <utility>
#include <vector>

#include "cqtraj/engine/batch/segment.hpp"
#include "cqtraj/engine/propagators/ket_series.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

template <Packs P>
class TaylorSeries {
 public:
  using Real = Lanes<P>;

  /// It reads the state and writes the segment's terms, where they are.
  TaylorSeries(const FieldPlan& field, const TaylorPlan& plan, const Real* state, Segment<P>& segment)
      : layout_(field.layout),
        y_(state),
        segment_(segment),
        values_(plan.values, state),
        work_(plan.work, Real(0)),
        ket_(field.generator, state + layout_.ket(), segment.terms_of(layout_.ket()), plan.order) {
    products_.reserve(plan.products.size());
    for (const auto& [a, b, weight] : plan.products) products_.push_back({at(a), at(b), weight});
    const Product* end = products_.data();
    for (const auto& [out, scale, factor, count] : plan.sums) {
      end += count;
      sums_.push_back({writable(out), scale, at(factor), end});
    }
    for (const std::vector<Place>& places : plan.coefficients) {
      std::vector<const Real*> terms;
      terms.reserve(places.size());
      for (const Place place : places) terms.push_back(at(place));
      ket_.add_coefficient(std::move(terms));
    }
  }

  /// The series are in powers of the time since `time`, over `unit`.
  void set_origin(const Real& time, const Real& unit) {
    time_ = time;
    work_[0] = unit;
  }

  template <class Visit>
  void for_each_slot(Visit visit) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): a routine writes only the slots that `expand` changes
    for (int i = 0; i < layout_.moving(); ++i) visit(const_cast<Real&>(y_[i]), Slot::kExact);
    visit(time_, Slot::kExact);
    visit(work_[0], Slot::kExact);
    for (Real* term = segment_.terms(); term != segment_.terms_of(layout_.moving()); ++term) visit(*term, Slot::kExact);
  }

  void expand() {
    values_.run(time_);
    add_up();
    if (layout_.slots > 0) ket_.expand(work_[0]);
  }

 private:
  using Place = TaylorPlan::Place;

  struct Product {
    const Real* a;
    const Real* b;
    double weight;
  };

  struct Sum {
    Real* out;
    double scale;
    const Real* factor;
    const Product* end;
  };

  Real* writable(Place place) { return (place.kind == Place::kTerm ? segment_.terms() : work_.data()) + place.index; }

  const Real* at(Place place) {
    if (place.kind == Place::kState) return y_ + place.index;
    return place.kind == Place::kValue ? values_.from(place.index) : writable(place);
  }

  CQTRAJ_KERNEL void add_up() {
    const Product* product = products_.data();
    for (const Sum& sum : sums_) {
      Real total = 0;
      for (; product != sum.end; ++product) total = fma(product->weight * *product->a, *product->b, total);
      *sum.out = total * (sum.scale * *sum.factor);
    }
  }

  const StateLayout& layout_;
  const Real* y_;
  Segment<P>& segment_;
  Real time_ = 0;
  Evaluator<Real> values_;
  std::vector<Real> work_;
  std::vector<Product> products_;
  std::vector<Sum> sums_;
  KetSeries<P> ket_;
};

}  // namespace cqtraj::detail
