// The vector code that follows records.
#include "cqtraj/filter/lane_bridges.hpp"  // IWYU pragma: keep
#include "cqtraj/filter/lane_flow.hpp"     // IWYU pragma: keep
#include "cqtraj/filter/lane_states.hpp"   // IWYU pragma: keep
