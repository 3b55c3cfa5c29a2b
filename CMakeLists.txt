cmake_minimum_required(VERSION 3.20)

file(STRINGS "${CMAKE_CURRENT_LIST_DIR}/pyproject.toml" version_line REGEX "^version = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
# Before project(), whose search for a compiler would fail first and say less.
if(CMAKE_HOST_WIN32)
  message(FATAL_ERROR "cqtraj does not build on Windows itself. Install it inside WSL, the Windows Subsystem for Linux.")
endif()
project(cqtraj VERSION ${version} LANGUAGES CXX)

option(CQTRAJ_PYTHON "Build the Python extension modules" OFF)
option(CQTRAJ_TESTS "Build the C++ tests (needs GoogleTest)" OFF)
option(CQTRAJ_BENCHMARKS "Build the benchmarks (needs Google Benchmark)" OFF)
option(CQTRAJ_OPENMP "Run trajectories on OpenMP threads" ON)
option(CQTRAJ_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(CQTRAJ_DEVELOP "Favour quick rebuilds: use ccache if it is there, and compile each file apart" OFF)
set(CQTRAJ_ISA all CACHE STRING "Instruction sets to build for: all, native for this machine's best, or a list of avx512, avx2 and baseline")

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
# The vector code is explicit, so -O3 would only lengthen the build.
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

if(CQTRAJ_DEVELOP)
  find_program(CQTRAJ_CCACHE ccache)
  if(CQTRAJ_CCACHE)
    # Relative paths, so that all checkouts share one cache.
    set(CMAKE_CXX_COMPILER_LAUNCHER ${CMAKE_COMMAND} -E env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR}
      CCACHE_SLOPPINESS=pch_defines,time_macros ${CQTRAJ_CCACHE})
  endif()
endif()

include(cmake/dependencies.cmake)
include(cmake/instruction_sets.cmake)

add_library(cqtraj INTERFACE)
add_library(cqtraj::cqtraj ALIAS cqtraj)
target_compile_features(cqtraj INTERFACE cxx_std_20)
target_include_directories(cqtraj INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include> $<INSTALL_INTERFACE:include>)
target_include_directories(cqtraj SYSTEM INTERFACE $<BUILD_INTERFACE:${CQTRAJ_EIGEN_INCLUDE}> $<INSTALL_INTERFACE:include/cqtraj-eigen>)
# If the compiler fused multiplications itself, a trajectory could depend on the lane that it ran in.
target_compile_options(cqtraj INTERFACE -ffp-contract=off -fno-math-errno)
target_compile_definitions(cqtraj INTERFACE EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
target_link_libraries(cqtraj INTERFACE Threads::Threads $<BUILD_INTERFACE:$<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>>)

# GCC 12 takes the undefined values that its own AVX-512 intrinsics start from for mistakes.
add_compile_options(-Wall -Wextra "$<$<CXX_COMPILER_ID:GNU>:-Wno-psabi;-Wno-maybe-uninitialized>")
if(CQTRAJ_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer)
  # These checks, and inline ones of addresses, would triple the time of the build. A null or misaligned vector faults anyway.
  add_compile_options(-fno-sanitize=null,alignment,vptr,pointer-overflow
    "$<$<CXX_COMPILER_ID:GNU>:--param=asan-instrumentation-with-call-threshold=0>")
  add_link_options(-fsanitize=address,undefined)
endif()

if(CQTRAJ_PYTHON)
  add_subdirectory(cpp/bindings)
endif()
if(CQTRAJ_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()
if(CQTRAJ_BENCHMARKS)
  add_subdirectory(bench)
endif()

include(cmake/install.cmake)
