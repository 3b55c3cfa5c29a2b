find_package(pybind11 CONFIG REQUIRED)

# One module for each instruction set: Eigen's inline functions would clash between sets inside one library.
foreach(isa IN LISTS CQTRAJ_BUILT_ISAS)
  pybind11_add_module(_core_${isa} NO_EXTRAS
    module.cpp
    register_expressions.cpp
    register_inspection.cpp
    register_models.cpp
    register_results.cpp
    register_runs.cpp
    register_states.cpp)
  cqtraj_build_for(_core_${isa} ${isa})
  target_compile_definitions(_core_${isa} PRIVATE CQTRAJ_MODULE=_core_${isa})
  install(TARGETS _core_${isa} DESTINATION .)
endforeach()

pybind11_add_module(_cpu NO_EXTRAS cpu.cpp)
target_compile_features(_cpu PRIVATE cxx_std_20)
install(TARGETS _cpu DESTINATION .)
