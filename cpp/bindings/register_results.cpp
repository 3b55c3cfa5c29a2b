#include <memory>
#include <span>

#include "bindings.hpp"
#include "cqtraj/observe/result.hpp"

namespace cqtraj::bindings {
namespace {

using detail::Merge;

std::span<const double> numbers_of(const Array<double>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

/// As (kind, name, array). Python holds plain sums as means, which is how files show them.
py::list arrays_of(const Result& result) {
  py::list out;
  for (std::size_t i = 0; i < result.array_plans().size(); ++i) {
    const detail::ArrayPlan& plan = result.array_plans()[i];
    if (result.array(i).empty()) continue;
    Array<double> array(plan.shape, result.array(i).data());
    if (plan.merge == Merge::kSum && result.ntraj() > 0) {
      for (double& value : std::span(array.mutable_data(), plan.size())) value /= static_cast<double>(result.ntraj());
    }
    out.append(py::make_tuple(plan.kind, plan.name, array));
  }
  return out;
}

/// For an array that views memory of the core's, and keeps it alive.
template <class Owner>
py::capsule keeping(Owner owner) {
  return {new Owner(std::move(owner)), [](void* kept) { delete static_cast<Owner*>(kept); }};
}

/// Views of [trajectory, time], by name.
py::dict paths_of(const Result& result) {
  py::dict out;
  const detail::PathsOutput paths = result.recording() ? result.readout().paths() : detail::PathsOutput();
  for (std::size_t k = 0; k < paths.quantities.size(); ++k) {
    const auto& [name, unused, parts] = paths.quantities[k];
    const std::vector<std::size_t> shape = {result.ntraj(), paths.row_sizes[k] / parts};
    const py::dtype type = parts == 2 ? py::dtype::of<Complex>() : py::dtype::of<double>();
    out[name.c_str()] = py::array(type, shape, result.recording()->array(k), keeping(result.recording()));
  }
  return out;
}

/// The count of each trajectory, the times and the channels; or None.
py::object events_of(const Result& result) {
  std::optional<Events> events = result.events();
  if (!events) return py::none();
  const auto handed_over = []<class Item>(std::vector<Item>& items) {
    const auto size = static_cast<py::ssize_t>(items.size());
    const Item* const data = items.data();
    return Array<Item>(size, data, keeping(std::move(items)));
  };
  return py::make_tuple(handed_over(events->counts), handed_over(events->times), handed_over(events->channels));
}

Array<double> merged(int rule, const Array<double>& left, double count, const Array<double>& right,
                     double other_count) {
  if (left.size() != right.size()) throw InputError("the sums to merge differ in size");
  Array<double> out(std::vector<py::ssize_t>(left.shape(), left.shape() + left.ndim()), left.data());
  const std::span total(out.mutable_data(), static_cast<std::size_t>(out.size()));
  if (static_cast<Merge>(rule) == Merge::kSum) {
    detail::merge_means(total, count, numbers_of(right), other_count);
  } else {
    detail::merge(static_cast<Merge>(rule), total, count, numbers_of(right), other_count);
  }
  return out;
}

/// `statistic` of each row of `length` numbers, as one flat array.
template <class Statistic>
Array<double> by_rows(const Array<double>& array, std::size_t length, Statistic statistic) {
  const std::span<const double> numbers = numbers_of(array);
  std::vector<decltype(statistic(numbers))> out;
  out.reserve(numbers.size() / std::max<std::size_t>(length, 1));
  for (std::size_t first = 0; length > 0 && first + length <= numbers.size(); first += length) {
    out.push_back(statistic(numbers.subspan(first, length)));
  }
  return to_array(out);
}

template <class Record>
struct Field {
  const char* name;
  double Record::* member;
};

constexpr std::array<Field<detail::Estimate>, 2> kEstimate = {
    {{"value", &detail::Estimate::value}, {"stderr", &detail::Estimate::error}}};
constexpr std::array<Field<detail::BiasStatistics>, 6> kBias = {
    {{"pairs", &detail::BiasStatistics::pairs},
     {"mean", &detail::BiasStatistics::bias},
     {"mean_stderr", &detail::BiasStatistics::bias_error},
     {"var", &detail::BiasStatistics::variance_bias},
     {"var_stderr", &detail::BiasStatistics::variance_bias_error},
     {"var_spread", &detail::BiasStatistics::variance_spread}}};
constexpr std::array<Field<detail::WeightedStatistics>, 5> kWeighted = {
    {{"mean", &detail::WeightedStatistics::mean},
     {"stderr", &detail::WeightedStatistics::mean_error},
     {"var", &detail::WeightedStatistics::variance},
     {"var_stderr", &detail::WeightedStatistics::variance_error},
     {"weight", &detail::WeightedStatistics::weight}}};

/// `statistic` of each record in an array, with one flat array for each of its fields.
template <class Record, class Fields, class Statistic>
py::dict by_records(const Array<double>& array, const Fields& fields, Statistic statistic) {
  const std::span<const double> numbers = numbers_of(array);
  std::vector<std::vector<double>> columns(fields.size());
  for (std::size_t index = 0; index < numbers.size() / detail::kNumbersIn<Record>; ++index) {
    const auto found = statistic(detail::item_at<Record>(numbers, index));
    for (std::size_t k = 0; k < fields.size(); ++k) columns[k].push_back(found.*fields.at(k).member);
  }
  py::dict out;
  for (std::size_t k = 0; k < fields.size(); ++k) out[fields.at(k).name] = to_array(columns[k]);
  return out;
}

void register_statistics(py::module_& module) {
  using Row = std::span<const double>;
  module.def("means", [](const Array<double>& moments) {
    return by_rows(moments, detail::kNumbersIn<Moment>, [](Row row) { return detail::item_at<Moment>(row, 0).mean(); });
  });
  module.def("variances", [](const Array<double>& moments, double count) {
    return by_rows(moments, detail::kNumbersIn<Moment> * moments.shape(1),
                   [&](Row row) { return detail::variance_of(row, count); });
  });
  module.def("standard_errors", [](const Array<double>& variances, double count) {
    return by_rows(variances, 1, [&](Row row) { return detail::standard_error_of(row[0], count); });
  });
  module.def("cell_errors", [](const Array<double>& cells, double count) {
    return by_rows(cells, cells.shape(cells.ndim() - 1),
                   [&](Row row) { return detail::standard_error_of_cell(row, count); });
  });
  // Each row has the estimates and then their weights.
  module.def("errors_between", [](const Array<double>& rows) {
    return by_rows(rows, rows.shape(rows.ndim() - 1),
                   [](Row row) { return detail::error_between(row.first(row.size() / 2), row.last(row.size() / 2)); });
  });
  module.def("classical_spectra", [](const Array<double>& sums, double count) {
    return by_records<detail::Projections>(sums, kEstimate,
                                           [&](const auto& one) { return detail::classical_spectrum_of(one, count); });
  });
  module.def("operator_spectra", [](const Array<double>& means, double count) {
    return by_records<detail::SpectralValues>(
        means, kEstimate, [&](const auto& one) { return detail::operator_spectrum_of(one, count); });
  });
  module.def("bias_statistics",
             [](const Array<double>& sums) { return by_records<detail::PairedSums>(sums, kBias, detail::bias_of); });
  module.def("weighted_statistics", [](const Array<double>& sums, double count) {
    return by_records<WeightedMoment>(sums, kWeighted,
                                      [&](const auto& one) { return detail::statistics_of(one, count); });
  });
}

}  // namespace

void register_results(py::module_& module) {
  py::class_<Trajectory>(module, "Trajectory")
      .def_readonly("index", &Trajectory::index)
      .def_property_readonly("z", [](const Trajectory& kept) { return to_array(kept.z); })
      .def_property_readonly("psi", [](const Trajectory& kept) { return to_array<Complex>(kept.psi); })
      .def_property_readonly("observables", [](const Trajectory& kept) { return to_array<Complex>(kept.observables); })
      .def_property_readonly("event_times", [](const Trajectory& kept) { return to_array(kept.event_times); })
      .def_property_readonly("event_channels",
                             [](const Trajectory& kept) { return to_array<int>(kept.event_channels); })
      .def_property_readonly("before", [](const Trajectory& kept) { return to_array(kept.before); })
      .def_property_readonly("after", [](const Trajectory& kept) { return to_array(kept.after); });

  py::class_<Result>(module, "Result")
      .def_property_readonly("ntraj", &Result::ntraj)
      .def_property_readonly("first",
                             [](const Result& result) { return result.recording() ? result.recording()->first() : 0; })
      .def("arrays", arrays_of)
      .def("paths", paths_of)
      .def("events", events_of)
      .def_property_readonly("scrambles", &Result::scrambles)
      .def_property_readonly("trajectories", &Result::trajectories);

  module.def("merge", merged);
  module.attr("SUM") = static_cast<int>(Merge::kSum);
  module.attr("MOMENTS") = static_cast<int>(Merge::kMoments);
  module.attr("WEIGHTED") = static_cast<int>(Merge::kWeighted);
  register_statistics(module);
}

}  // namespace cqtraj::bindings
