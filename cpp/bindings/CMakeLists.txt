set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
find_package(pybind11 CONFIG REQUIRED)

set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
# Objects for different instruction sets share Eigen's containers, so all must align them alike.
add_compile_definitions(EIGEN_MAX_ALIGN_BYTES=64 CQTRAJ_SEPARATE_UNITS)
add_compile_options(${CQTRAJ_PORTABLE})
if(NOT CQTRAJ_DEVELOP)
  # Warnings are for those who edit the code, and looking for them takes time.
  add_compile_options(-w)
endif()

# Reading other people's headers is half the time of a small edit.
function(precompile_libraries target)
  if(CQTRAJ_DEVELOP)
    target_precompile_headers(${target} PRIVATE ${ARGN} <Eigen/SparseCore> <condition_variable> <map> <memory> <random> <set>
      <span> <sstream> <thread> <unordered_map> <unordered_set> <variant>)
  endif()
endfunction()

# All but the kernels compiles once, and at -O1. At -O2 it would take a third longer, and run about 5% faster.
add_library(linalg OBJECT core_filter.cpp core_linalg.cpp)
cqtraj_build_for(linalg baseline SECOND_UNIT core_linalg.cpp)
target_compile_options(linalg PRIVATE $<$<CONFIG:Release>:-O1> $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range>)

add_library(core OBJECT
  core_builder.cpp
  core_pilot.cpp
  core_planner.cpp
  core_readout.cpp
  module.cpp
  register_expressions.cpp
  register_inspection.cpp
  register_models.cpp
  register_records.cpp
  register_results.cpp
  register_runs.cpp
  register_solver.cpp
  register_states.cpp)
cqtraj_build_for(core baseline SECOND_UNIT core_builder.cpp core_pilot.cpp core_planner.cpp core_readout.cpp)
precompile_libraries(core <pybind11/complex.h> <pybind11/numpy.h> <pybind11/stl.h>)
target_link_libraries(core PRIVATE pybind11::module)
target_compile_options(core PRIVATE $<$<CONFIG:Release>:-O1>)

# One module for each instruction set, since the linker keeps any one copy of an inline function.
# Each is called _core, in a package named after its set.
file(TOUCH "${CMAKE_CURRENT_BINARY_DIR}/__init__.py")
foreach(isa IN LISTS CQTRAJ_BUILT_ISAS)
  pybind11_add_module(${isa} NO_EXTRAS kernels.cpp kernels_filter.cpp kernels_flows.cpp kernels_outputs.cpp
    kernels_propagators.cpp kernels_splitting.cpp kernels_triggers.cpp
    $<TARGET_OBJECTS:core> $<TARGET_OBJECTS:linalg>)
  cqtraj_build_for(${isa} ${isa} SECOND_UNIT kernels_flows.cpp kernels_outputs.cpp kernels_propagators.cpp)
  precompile_libraries(${isa})
  # Beside AVX2, the baseline serves only very old processors, and is not worth a minute of every install.
  if(isa STREQUAL "baseline" AND "avx2" IN_LIST CQTRAJ_BUILT_ISAS)
    target_compile_options(${isa} PRIVATE $<$<CONFIG:Release>:-O1>)
  endif()
  set_target_properties(${isa} PROPERTIES OUTPUT_NAME _core LIBRARY_OUTPUT_DIRECTORY _${isa})
  install(TARGETS ${isa} DESTINATION _${isa})
  install(FILES "${CMAKE_CURRENT_BINARY_DIR}/__init__.py" DESTINATION _${isa})
endforeach()

pybind11_add_module(_cpu NO_EXTRAS cpu.cpp)
target_compile_features(_cpu PRIVATE cxx_std_20)
install(TARGETS _cpu DESTINATION .)
