// A complex value of one trajectory, at consecutive output times.
#pragma once

#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

/// The series is padded with zeros to a multiple of eight, which is the widest pack.
struct TimeSeries {
  std::vector<double> re;
  std::vector<double> im;

  explicit TimeSeries(std::size_t times = 0) : re((times + 7) / 8 * 8), im(re) {}
};

}  // namespace cqtraj::detail
