// The whole library. What is in namespace cqtraj is public; cqtraj::detail is not.
#pragma once

#include "cqtraj/model/builder.hpp"   // IWYU pragma: export
#include "cqtraj/run/simulation.hpp"  // IWYU pragma: export
#include "cqtraj/run/worker.hpp"      // IWYU pragma: export
