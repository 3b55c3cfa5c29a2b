#include "cqtraj/planner/explain.hpp"  // IWYU pragma: keep
#include "cqtraj/planner/readout.hpp"  // IWYU pragma: keep
