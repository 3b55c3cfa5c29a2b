// What the kernels give the bindings. Their files alone are compiled for each instruction set.
#pragma once

#include <span>
#include <vector>

#include "cqtraj/run/kernels.hpp"

namespace cqtraj::bindings {

detail::Kernels module_kernels();

/// The shift that a kick makes from one point, for each row of draws; NaN where it has none.
std::vector<double> shifts_from(const detail::KickPlan& plan, double time, std::span<const double> z,
                                std::span<const double> draws, std::size_t rows);

}  // namespace cqtraj::bindings
