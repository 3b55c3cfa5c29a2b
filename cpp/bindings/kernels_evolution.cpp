// The vector code that follows a record.
#include "cqtraj/filter/lane_evolution.hpp"  // IWYU pragma: keep
