# Installs the headers, Eigen's headers and the files that find_package(cqtraj) reads.
include(CMakePackageConfigHelpers)
set(destination share/cmake/cqtraj)

install(DIRECTORY cpp/include/cqtraj DESTINATION include)
install(DIRECTORY "${CQTRAJ_EIGEN_INCLUDE}/Eigen" DESTINATION include/cqtraj-eigen)
install(DIRECTORY "${CQTRAJ_EIGEN_INCLUDE}/unsupported/Eigen/src/MatrixFunctions" DESTINATION include/cqtraj-eigen/unsupported/Eigen/src)
install(FILES "${CQTRAJ_EIGEN_INCLUDE}/unsupported/Eigen/MatrixFunctions" DESTINATION include/cqtraj-eigen/unsupported/Eigen)
install(FILES NOTICE DESTINATION include/cqtraj-eigen)
install(TARGETS cqtraj EXPORT cqtraj)
install(EXPORT cqtraj NAMESPACE cqtraj:: FILE cqtrajTargets.cmake DESTINATION ${destination})
write_basic_package_version_file(cqtrajConfigVersion.cmake COMPATIBILITY AnyNewerVersion ARCH_INDEPENDENT)
install(FILES cmake/cqtrajConfig.cmake "${PROJECT_BINARY_DIR}/cqtrajConfigVersion.cmake" DESTINATION ${destination})
