#include "cqtraj/run/pilot.hpp"  // IWYU pragma: keep
