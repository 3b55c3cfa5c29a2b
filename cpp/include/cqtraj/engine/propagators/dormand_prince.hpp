// The Butcher tableau of the 5(4) pair of Dormand and Prince (1980), with Shampine's quartic interpolant.
#pragma once

#include <array>

namespace cqtraj::detail {

namespace dormand_prince {

inline constexpr int kStages = 7;
using Weights = std::array<double, kStages>;

inline constexpr Weights kNodes = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
/// The last stage is evaluated at the solution.
inline constexpr std::array<Weights, kStages> kStageWeights = {{
    {},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
}};
inline constexpr Weights kError = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};
/// The quartic term of the interpolant. The others follow from the values and slopes at the ends.
inline constexpr Weights kQuartic = {-12715105075. / 11282082432,  0,
                                     87487479700. / 32700410799,   -10690763975. / 1880347072,
                                     701980252875. / 199316789632, -1453857185. / 822651844,
                                     69997945. / 29380423};

}  // namespace dormand_prince

}  // namespace cqtraj::detail
