#include "cqtraj/linalg/definitions.hpp"  // IWYU pragma: keep
