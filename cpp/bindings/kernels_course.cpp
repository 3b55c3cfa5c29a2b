// The vector code that follows a record.
#include "cqtraj/filter/lane_course.hpp"  // IWYU pragma: keep
