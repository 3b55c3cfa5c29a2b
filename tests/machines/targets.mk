# Tests under other launchers, tools and processors. They install Debian's packages, and are not part of `make test`.
.PHONY: test-machines test-open-mpi test-slurm test-netcdf test-arm

test-machines: test-open-mpi test-slurm test-netcdf test-arm

# The environment that has the package and its test dependencies: test, or dev.
MACHINES_ENV ?= test
MACHINES_PYTEST = tests/machines/isolated $(CURDIR)/build/env-$(MACHINES_ENV)/bin/python -m pytest -q
OPEN_MPI := MPIEXEC=mpiexec.openmpi MPI4PY_LIBMPI=libmpi.so.40 OMPI_MCA_rmaps_base_oversubscribe=1 \
  OMPI_MCA_oob_tcp_if_include=lo OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# The shared tests read what stopped ranks say, so mpiexec waits longer for them than its usual second.
# One test passes a result of over 2 GiB between ranks, and needs 14 GiB of memory.
test-open-mpi: build/env-$(MACHINES_ENV)/ready
	tests/machines/install iproute2 openmpi-bin
	$(OPEN_MPI) OMPI_MCA_odls_base_sigkill_timeout=5 $(MACHINES_PYTEST) tests/run/test_clusters.py -k rank
	$(OPEN_MPI) $(MACHINES_PYTEST) tests/machines/open_mpi.py

test-slurm: build/env-$(MACHINES_ENV)/ready
	tests/machines/install iproute2 libpmix-dev openmpi-bin slurmctld slurmd slurm-client
	$(MACHINES_PYTEST) tests/machines/slurm.py

test-netcdf: build/env-$(MACHINES_ENV)/ready
	tests/machines/install hdf5-tools netcdf-bin
	build/env-$(MACHINES_ENV)/bin/python -m pytest -q tests/machines/netcdf_tools.py

ARM := -G Ninja --toolchain $(CURDIR)/tests/machines/aarch64.cmake -DCMAKE_BUILD_TYPE=Release -DCMAKE_CXX_FLAGS_RELEASE=-O1

test-arm: build/env-tools/ready
	tests/machines/install g++-aarch64-linux-gnu googletest qemu-user
	tests/machines/check-neon
	$(CMAKE) -S /usr/src/googletest -B build/arm-gtest $(ARM) -DBUILD_GMOCK=OFF --install-prefix $(CURDIR)/build/arm-prefix
	$(CMAKE) --build build/arm-gtest --target install > /dev/null
	$(CMAKE) -S . -B build/arm $(ARM) -DCQTRAJ_TESTS=ON -DCMAKE_PREFIX_PATH=$(CURDIR)/build/arm-prefix
	$(CMAKE) --build build/arm
	$(TOOLS)/ctest --test-dir build/arm --output-on-failure
