# Finds threads, OpenMP and Eigen, and sets CQTRAJ_EIGEN_INCLUDE.
find_package(Threads REQUIRED)

if(CQTRAJ_OPENMP)
  # Apple's compiler comes without the OpenMP library, and Homebrew keeps its own off the search path.
  if(APPLE)
    execute_process(COMMAND brew --prefix libomp OUTPUT_VARIABLE libomp_prefix OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
    list(APPEND CMAKE_PREFIX_PATH ${libomp_prefix})
  endif()
  find_package(OpenMP COMPONENTS CXX)
endif()
if(NOT TARGET OpenMP::OpenMP_CXX)
  message(STATUS "cqtraj: OpenMP was not found, so runs will use plain threads.")
endif()

if(CQTRAJ_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
else()
  find_package(Python QUIET COMPONENTS Interpreter)
endif()

# Eigen comes from the Python distribution cmeel-eigen if that is there, and otherwise from the system.
if(Python_Interpreter_FOUND)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix'))"
    OUTPUT_VARIABLE eigen_prefix OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
find_package(Eigen3 3.4...<6 CONFIG QUIET HINTS ${eigen_prefix})
if(NOT Eigen3_FOUND)
  message(FATAL_ERROR "Eigen 3.4 was not found. Install it, or run: pip install cmeel-eigen")
endif()
get_target_property(CQTRAJ_EIGEN_INCLUDE Eigen3::Eigen INTERFACE_INCLUDE_DIRECTORIES)
list(GET CQTRAJ_EIGEN_INCLUDE 0 CQTRAJ_EIGEN_INCLUDE)
