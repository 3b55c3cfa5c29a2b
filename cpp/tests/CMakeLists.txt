find_package(GTest REQUIRED)

# The lanes are tested on every instruction set that this machine has, and the engine on the best of them.
cqtraj_runnable(runnable ${CQTRAJ_BUILT_ISAS})
foreach(isa IN LISTS runnable)
  add_executable(lanes_${isa} lanes_test.cpp)
  set(programs lanes_${isa})
  if(NOT TARGET engine)
    add_executable(engine expr_test.cpp model_test.cpp plan_test.cpp run_test.cpp)
    # As one unit, the engine is compiled once.
    set_target_properties(engine PROPERTIES UNITY_BUILD ON)
    list(APPEND programs engine)
  endif()
  foreach(program IN LISTS programs)
    cqtraj_build_for(${program} ${isa})
    target_link_libraries(${program} PRIVATE GTest::gtest_main)
    add_test(NAME ${program} COMMAND ${program})
  endforeach()
endforeach()
