#include "cqtraj/expr/limits.hpp"     // IWYU pragma: keep
#include "cqtraj/model/assembly.hpp"  // IWYU pragma: keep
