// The whole library. What is in namespace cqtraj is public; cqtraj::detail is not.
#pragma once

#include "cqtraj/engine/channels/triggers.hpp"        // IWYU pragma: keep
#include "cqtraj/engine/integrators/compile.hpp"      // IWYU pragma: keep
#include "cqtraj/engine/integrators/splitting.hpp"    // IWYU pragma: keep
#include "cqtraj/engine/integrators/steppers.hpp"     // IWYU pragma: keep
#include "cqtraj/engine/propagators/flows.hpp"        // IWYU pragma: keep
#include "cqtraj/engine/propagators/propagators.hpp"  // IWYU pragma: keep
#include "cqtraj/expr/limits.hpp"                     // IWYU pragma: keep
#include "cqtraj/linalg/definitions.hpp"              // IWYU pragma: keep
#include "cqtraj/model/assembly.hpp"                  // IWYU pragma: keep
#include "cqtraj/model/builder.hpp"                   // IWYU pragma: export
#include "cqtraj/observe/merging.hpp"                 // IWYU pragma: keep
#include "cqtraj/observe/recorder.hpp"                // IWYU pragma: keep
#include "cqtraj/planner/explain.hpp"                 // IWYU pragma: keep
#include "cqtraj/planner/planner.hpp"                 // IWYU pragma: keep
#include "cqtraj/planner/readout.hpp"                 // IWYU pragma: keep
#include "cqtraj/run/pilot.hpp"                       // IWYU pragma: keep
#include "cqtraj/run/simulation.hpp"                  // IWYU pragma: export
#include "cqtraj/run/worker.hpp"                      // IWYU pragma: export
