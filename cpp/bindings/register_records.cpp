// The filter of classical records.
#include <tuple>

#include "bindings.hpp"
#include "cqtraj/filter/interface.hpp"

namespace cqtraj::bindings {
namespace {

using detail::Point;

/// Flat arrays, in which the records follow each other. Each row of `extents` has where a record's times start, their
/// number, and the number of its events.
struct RecordArrays {
  Array<std::int64_t> extents;
  Array<double> times, z, event_times, before, shifts;
};

std::vector<detail::Record> records_in(const RecordArrays& arrays, const std::vector<const QuantumState*>& starts,
                                       std::size_t variables) {
  const auto part = [](const Array<double>& array, std::size_t first, std::size_t count) {
    if (first + count > static_cast<std::size_t>(array.size())) throw InputError("the arrays of a record do not fit");
    return std::span(array.data() + first, count);
  };
  std::vector<detail::Record> records;
  const std::int64_t* extent = arrays.extents.data();
  for (std::size_t samples = 0, events = 0; 3 * std::ssize(records) < arrays.extents.size(); extent += 3) {
    records.push_back({starts.at(starts.size() == 1 ? 0 : records.size()), part(arrays.times, extent[0], extent[1]),
                       part(arrays.z, samples * variables, extent[1] * variables),
                       part(arrays.event_times, events, extent[2]),
                       part(arrays.before, events * variables, extent[2] * variables),
                       part(arrays.shifts, events * variables, extent[2] * variables)});
    samples += extent[1];
    events += extent[2];
  }
  return records;
}

/// `laws` has the methods `likelihood` and `chance_to_stay`, for the shifts that are random.
void ask_python(detail::FilterRequest& request, const py::object& laws, const py::object& progress) {
  const auto lent = [](const detail::JumpChannel* channel) {
    return py::cast(channel, py::return_value_policy::reference);
  };
  request.likelihood = [&laws, lent](const detail::JumpChannel* channel, double time, const Point& point,
                                     const Point& shift,
                                     const Point& tolerance) -> std::optional<detail::ShiftLikelihood> {
    const py::gil_scoped_acquire python;
    const py::object found =
        laws.attr("likelihood")(lent(channel), time, to_array(point), to_array(shift), to_array(tolerance));
    if (found.is_none()) return std::nullopt;
    return detail::ShiftLikelihood{found.attr("dimensions").cast<int>(), found.attr("plain").cast<double>()};
  };
  request.chance_to_stay = [&laws, lent](const detail::JumpChannel* channel, double time, const Point& point) {
    const py::gil_scoped_acquire python;
    return laws.attr("chance_to_stay")(lent(channel), time, to_array(point)).cast<double>();
  };
  request.poll = [&progress](std::size_t done) {
    const py::gil_scoped_acquire python;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    progress(done);
  };
}

/// Returns the states or else the history of each log likelihood, if wanted; a row of numbers for each record; and why
/// records are impossible, by their indices.
py::tuple filter(const Model& model, const std::vector<const QuantumState*>& starts, const py::tuple& given,
                 double rtol, const Array<double>& atol, double tolerance, int threads, bool wants_states,
                 bool wants_history, const py::object& laws, const py::object& progress) {
  const auto reals = [&](int k) { return given[k].cast<Array<double>>(); };
  const RecordArrays arrays{given[0].cast<Array<std::int64_t>>(), reals(1), reals(2), reals(3), reals(4), reals(5)};
  if (atol.size() != model.named()) throw InputError("the arrays of a record do not fit");
  detail::FilterRequest request{
      records_in(arrays, starts, model.named()), rtol, to_vector(atol), tolerance, threads, {}, {}, {}};
  ask_python(request, laws, progress);
  py::ssize_t samples = 0;
  for (const detail::Record& record : request.records) samples += std::ssize(record.times);
  const py::ssize_t entries = py::ssize_t{model.dim} * model.dim;
  Array<Complex> states(wants_states ? samples * entries : 0);
  Array<double> history(wants_history ? samples : 0);
  for (py::ssize_t first = 0; detail::Record& record : request.records) {
    if (wants_states) record.states = states.mutable_data() + (first * entries);
    if (wants_history) record.history = history.mutable_data() + first;
    first += std::ssize(record.times);
  }
  std::vector<detail::Filtered> found;
  {
    const py::gil_scoped_release release;
    found = detail::filter_records(model, std::move(request));
  }
  std::vector<std::array<double, 4>> numbers;
  py::dict impossible;
  for (const detail::Filtered& one : found) {
    if (!one.impossible.empty()) impossible[py::int_(numbers.size())] = one.impossible;
    numbers.push_back({one.log_likelihood, one.error, static_cast<double>(one.worst_gap), one.top_population});
  }
  return py::make_tuple(wants_states ? py::array(states) : py::array(history), to_array(numbers), impossible);
}

}  // namespace

void register_records(py::module_& module) { module.def("filter_records", &filter); }

}  // namespace cqtraj::bindings
