// The vector code that drives a batch, and makes its jumps.
#include "kernels.hpp"

#include <algorithm>
#include <atomic>

#include "cqtraj/engine/integrators/steppers.hpp"
#include "cqtraj/run/worker.hpp"

namespace cqtraj::detail {

template std::unique_ptr<Stepper<kWide>> make_stepper(Batch<kWide>&, Listener<kWide>&);
template std::unique_ptr<Stepper<kNarrow>> make_stepper(Batch<kNarrow>&, Listener<kNarrow>&);

}  // namespace cqtraj::detail

namespace cqtraj::bindings {

detail::Kernels module_kernels() { return detail::native_kernels(); }

std::vector<double> shifts_from(const detail::KickPlan& plan, double time, std::span<const double> z,
                                std::span<const double> draws, std::size_t rows) {
  using Real = detail::Lanes<detail::kNarrow>;
  const std::atomic<bool> cancelled = false;
  detail::Kicker<detail::kNarrow> kicker(plan, Adaptive().rtol, cancelled);
  std::vector<double> out;
  for (std::size_t first = 0; first < rows; first += Real::kCount) {
    for (int i = 0; i < plan.tape.extras(); ++i) {
      for (int lane = 0; lane < Real::kCount; ++lane) {
        kicker.draw(i)[lane] = draws[(std::min(first + lane, rows - 1) * plan.draws.size()) + i];
      }
    }
    const std::vector<Real> before(z.begin(), z.end());
    std::vector<Real> after = before;
    const detail::Mask failed = kicker.kick(Real::kAll, time, before.data(), after.data());
    for (int lane = 0; lane < Real::kCount && first + lane < rows; ++lane) {
      for (std::size_t i = 0; i < z.size(); ++i) {
        out.push_back((failed & detail::only(lane)) != 0 ? detail::kNaN : after[i][lane] - z[i]);
      }
    }
  }
  return out;
}

}  // namespace cqtraj::bindings
