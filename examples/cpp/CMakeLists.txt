cmake_minimum_required(VERSION 3.20)
project(stern_gerlach LANGUAGES CXX)

find_package(cqtraj REQUIRED)

add_executable(stern_gerlach stern_gerlach.cpp)
target_link_libraries(stern_gerlach PRIVATE cqtraj::cqtraj)
