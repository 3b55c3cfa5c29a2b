#include <cstring>

#include "bindings.hpp"
#include "cqtraj/observe/result.hpp"

namespace cqtraj::bindings {
namespace {

template <class Item>
std::vector<Item> from_array(const Array<double>& array) {
  std::vector<Item> items(array.nbytes() / sizeof(Item));
  if (!items.empty()) std::memcpy(static_cast<void*>(items.data()), array.data(), items.size() * sizeof(Item));
  return items;
}

/// Merges two arrays of accumulators, item by item.
template <class Item, class Merge>
Array<double> merge_arrays(const Array<double>& left, const Array<double>& right, Merge merge) {
  if (left.size() != right.size()) throw InputError("the sums to merge differ in size");
  std::vector<Item> merged = from_array<Item>(left);
  const std::vector<Item> others = from_array<Item>(right);
  for (std::size_t i = 0; i < merged.size(); ++i) merge(merged[i], others[i]);
  return to_array(merged);
}

}  // namespace

void register_results(py::module_& module) {
  py::class_<Trajectory>(module, "Trajectory")
      .def_readonly("index", &Trajectory::index)
      .def_property_readonly("z", [](const Trajectory& kept) { return to_array(kept.z); })
      .def_property_readonly("psi", [](const Trajectory& kept) { return to_array<Complex>(kept.psi); })
      .def_property_readonly("event_times", [](const Trajectory& kept) { return to_array(kept.event_times); })
      .def_property_readonly("event_channels",
                             [](const Trajectory& kept) { return to_array<int>(kept.event_channels); })
      .def_property_readonly("before", [](const Trajectory& kept) { return to_array(kept.before); })
      .def_property_readonly("after", [](const Trajectory& kept) { return to_array(kept.after); });

  py::class_<Result>(module, "Result")
      .def_property_readonly("ntraj", &Result::ntraj)
      .def_property_readonly("moments", [](const Result& result) { return to_array(result.sums().moments); })
      .def_property_readonly("conditionals", [](const Result& result) { return to_array(result.sums().conditionals); })
      .def("histogram",
           [](const Result& result, std::size_t index) { return to_array(result.sums().histograms.at(index)); })
      .def_property_readonly("rho", [](const Result& result) { return to_array<Complex>(result.sums().rho); })
      .def_property_readonly("top_population", [](const Result& result) { return result.sums().top_population; })
      .def_property_readonly("trajectories", &Result::trajectories);

  module.def(
      "merge_moments", [](double count, const Array<double>& left, double other_count, const Array<double>& right) {
        return merge_arrays<Moment>(left, right, [&](Moment& a, const Moment& b) { a.merge(count, b, other_count); });
      });
  module.def("merge_conditionals", [](const Array<double>& left, const Array<double>& right) {
    return merge_arrays<WeightedMoment>(left, right, [](WeightedMoment& a, const WeightedMoment& b) { a.merge(b); });
  });
}

}  // namespace cqtraj::bindings
