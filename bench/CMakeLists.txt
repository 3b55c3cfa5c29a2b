find_package(benchmark REQUIRED)

# Each program is a target of its own, such as runs_avx2, so that only the wanted ones need be built.
foreach(isa IN LISTS CQTRAJ_BUILT_ISAS)
  foreach(program kernels runs)
    add_executable(${program}_${isa} ${program}.cpp)
    cqtraj_build_for(${program}_${isa} ${isa})
    target_link_libraries(${program}_${isa} PRIVATE benchmark::benchmark_main)
    # Eigen's dense products set off the same false warning in GCC 12 as in the top-level file.
    target_compile_options(${program}_${isa} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-uninitialized>)
  endforeach()
endforeach()
