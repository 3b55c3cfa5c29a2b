# The flags of each instruction set. cpp/bindings/cpu.cpp tests for the same features.
set(CQTRAJ_FLAGS_baseline "")
set(CQTRAJ_FLAGS_avx2 -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
set(CQTRAJ_FLAGS_avx512 ${CQTRAJ_FLAGS_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)

if(CQTRAJ_ISA)
  set(CQTRAJ_BUILT_ISAS ${CQTRAJ_ISA})
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(CQTRAJ_BUILT_ISAS avx512 avx2 baseline)
else()
  set(CQTRAJ_BUILT_ISAS baseline)
endif()

foreach(isa IN LISTS CQTRAJ_BUILT_ISAS)
  if(NOT DEFINED CQTRAJ_FLAGS_${isa})
    message(FATAL_ERROR "CQTRAJ_ISA has '${isa}'; the instruction sets are avx512, avx2 and baseline.")
  endif()
endforeach()

# Links a target to the core for one instruction set. Its sources are one unit, so that Eigen compiles once.
function(cqtraj_build_for target isa)
  target_link_libraries(${target} PRIVATE cqtraj::cqtraj)
  target_compile_options(${target} PRIVATE ${CQTRAJ_FLAGS_${isa}})
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 CXX_EXTENSIONS OFF)
endfunction()
