#include "cqtraj/model/assembly.hpp"  // IWYU pragma: keep
