#include "cqtraj/planner/planner.hpp"  // IWYU pragma: keep
