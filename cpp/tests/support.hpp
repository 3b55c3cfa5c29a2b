#pragma once

#include <gtest/gtest.h>

#include <cmath>
#include <string>
#include <vector>

#include "cqtraj/cqtraj.hpp"

namespace cqtraj::test {

inline Eigen::Matrix2d matrix(double a, double b, double c, double d) { return Eigen::Matrix2d{{a, b}, {c, d}}; }
inline Eigen::Matrix2d sigma_x() { return matrix(0, 1, 1, 0); }
inline Eigen::Matrix2d sigma_z() { return matrix(1, 0, 0, -1); }
inline Eigen::Matrix2d level_0() { return matrix(1, 0, 0, 0); }
inline Eigen::Matrix2d raise() { return matrix(0, 0, 1, 0); }
inline Eigen::Matrix2d lower() { return matrix(0, 1, 0, 0); }

inline Eigen::MatrixXd annihilation(int dim) {
  Eigen::MatrixXd out = Eigen::MatrixXd::Zero(dim, dim);
  for (int n = 1; n < dim; ++n) out(n - 1, n) = std::sqrt(n);
  return out;
}

inline std::vector<double> even_times(double end, int count) {
  std::vector<double> times(count);
  for (int i = 0; i < count; ++i) times[i] = end * i / (count - 1);
  return times;
}

/// The message of the Error that an action throws.
template <class Error, class Action>
std::string message_of(Action action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return "nothing was thrown";
}

inline testing::AssertionResult contains(const std::string& text, const std::string& part) {
  return text.find(part) != std::string::npos ? testing::AssertionSuccess() : testing::AssertionFailure() << text;
}

}  // namespace cqtraj::test
