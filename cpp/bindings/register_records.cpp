// The replay of a classical record.
#include <tuple>

#include "bindings.hpp"
#include "cqtraj/filter/interface.hpp"
#include "kernels.hpp"

namespace cqtraj::bindings {
namespace {

/// `laws` has the methods `likelihood` and `chance_to_stay`, for the shifts that are random.
py::tuple replay(const Model& model, const QuantumState& start, const Array<double>& times, const Array<double>& z,
                 const Array<double>& event_times, const Array<double>& before, const Array<double>& shifts,
                 double rtol, const Array<double>& atol, const py::object& laws, bool keeps_states) {
  using Point = detail::ReplayServices::Point;
  const py::ssize_t variables = model.named();
  if (times.size() == 0 || z.size() != times.size() * variables || before.size() != event_times.size() * variables ||
      shifts.size() != before.size() || atol.size() != variables) {
    throw InputError("the arrays of a record do not fit together");
  }
  const auto span_of = [](const Array<double>& array) { return std::span(array.data(), array.size()); };
  const auto lent = [](const detail::JumpChannel* channel) {
    return py::cast(channel, py::return_value_policy::reference);
  };
  const detail::ReplayServices services{
      module_kernels().target,
      [&](const detail::JumpChannel* channel, double time, const Point& point, const Point& shift,
          const Point& tolerance) -> std::optional<detail::ShiftLikelihood> {
        const py::object found =
            laws.attr("likelihood")(lent(channel), time, to_array(point), to_array(shift), to_array(tolerance));
        if (found.is_none()) return std::nullopt;
        const auto [dimensions, value, plain] = found.cast<std::tuple<int, double, double>>();
        return detail::ShiftLikelihood{dimensions, value, plain};
      },
      [&](const detail::JumpChannel* channel, double time, const Point& point) {
        return laws.attr("chance_to_stay")(lent(channel), time, to_array(point)).cast<double>();
      },
      [] {
        if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      }};
  const detail::Replayed out = detail::replay_record(
      model, start,
      {span_of(times), span_of(z), span_of(event_times), span_of(before), span_of(shifts), rtol, span_of(atol)},
      services, keeps_states);
  return py::make_tuple(to_array<Complex>(out.states), out.log_likelihood, out.state_error, out.likelihood_error,
                        out.impossible);
}

}  // namespace

void register_records(py::module_& module) { module.def("replay", &replay); }

}  // namespace cqtraj::bindings
