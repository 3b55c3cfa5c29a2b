#include "cqtraj/linalg/definitions.hpp"  // IWYU pragma: keep
#include "cqtraj/observe/merging.hpp"     // IWYU pragma: keep
