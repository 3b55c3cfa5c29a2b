#include "cqtraj/filter/filter.hpp"  // IWYU pragma: keep
