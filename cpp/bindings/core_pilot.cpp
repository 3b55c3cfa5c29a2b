#include "cqtraj/engine/integrators/compile.hpp"  // IWYU pragma: keep
#include "cqtraj/run/pilot.hpp"                   // IWYU pragma: keep
