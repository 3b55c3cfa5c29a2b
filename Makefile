# Each target makes the virtual environment that it needs, under build/. They share one wheel.
PYTHON ?= python3
SOURCES := pyproject.toml CMakeLists.txt $(shell find cmake cpp/include cpp/bindings python -type f -not -name '*.pyc')
CXX_FILES = $(shell find cpp bench examples -name '*.cpp' -o -name '*.hpp')
DEMO := build/env-demo/bin
TEST := build/env-test/bin
BENCH := build/env-bench/bin
DEV := $(CURDIR)/build/env-dev/bin
TOOLS := $(CURDIR)/build/env-tools/bin
# Ninja cannot use the job server of make before 4.4, and complains if it is offered.
CMAKE := MAKEFLAGS= PATH="$(TOOLS):$$PATH" cmake
WHEEL = $$(ls build/dist/*.whl)

.PHONY: dev demo docs pictures test test-cpp test-library check-macos bench lint format clean
.PRECIOUS: build/env-%/ready

demo: build/env-demo/ready
	mkdir -p build/demo
	$(DEMO)/cqtraj example stern-gerlach > build/demo/stern-gerlach.toml
	$(DEMO)/cqtraj run build/demo/stern-gerlach.toml -o build/demo/stern-gerlach.h5 --force
	$(DEMO)/python examples/check_stern_gerlach.py build/demo/stern-gerlach.h5 build/demo/stern-gerlach.png

# An editable install for one instruction set. Run it again after a C++ edit; a Python edit needs nothing.
dev: build/env-dev/ready
	MAKEFLAGS= PATH="$(DEV):$$PATH" cmake --build build/dev
	@$(DEV)/cmake --install build/dev --prefix $$(echo $(DEV)/../lib/python*/site-packages)/cqtraj > /dev/null

# Everything on the best instruction set, and then the engine's tests on each of the others.
test: build/env-test/ready
	$(TEST)/pytest -q -n auto --maxprocesses 8 --dist worksteal --durations 15
	for isa in $$($(TEST)/python -c "import cqtraj; print(*cqtraj.build_info()['instruction_sets'][1:])"); do \
	  echo "Instruction set: $$isa"; CQTRAJ_ISA=$$isa $(TEST)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m engine || exit 1; \
	done

# Under the address and undefined-behaviour sanitizers. Needs GoogleTest.
test-cpp: build/env-tools/ready
	$(CMAKE) -S . -B build/sanitized -G Ninja -DCQTRAJ_TESTS=ON -DCQTRAJ_SANITIZE=ON -DCMAKE_BUILD_TYPE=Debug -DCMAKE_CXX_FLAGS_DEBUG=-g1
	$(CMAKE) --build build/sanitized
	$(TOOLS)/ctest --test-dir build/sanitized --output-on-failure

# Installs the core as a C++ library, and builds and runs the example against it.
test-library: build/env-tools/ready
	$(CMAKE) -S . -B build/library -G Ninja
	$(CMAKE) --install build/library --prefix build/prefix > /dev/null
	$(CMAKE) -S examples/cpp -B build/example -G Ninja -DCMAKE_PREFIX_PATH=$(CURDIR)/build/prefix
	$(CMAKE) --build build/example
	build/example/stern_gerlach

check-macos: build/env-tools/ready
	PATH="$(TOOLS):$$PATH" .ci/macos

# The manual as a site, in build/site. Any warning is an error.
DOCS_ENV ?= docs
docs: build/env-$(DOCS_ENV)/ready
	build/env-$(DOCS_ENV)/bin/sphinx-build -q --fail-on-warning --fresh-env -d build/doctrees docs build/site

# Draws the gallery's pictures again.
pictures: build/env-$(DOCS_ENV)/ready
	cd docs/pictures && ../../build/env-$(DOCS_ENV)/bin/python draw.py

bench: build/env-bench/ready
	$(BENCH)/python bench/compare.py

# clang-tidy needs GoogleTest and Google Benchmark, and reads one instruction set.
lint: build/env-tools/ready
	$(TOOLS)/ruff check
	$(TOOLS)/ruff format --check
	$(TOOLS)/mypy
	$(TOOLS)/clang-format --dry-run --Werror $(CXX_FILES)
	PATH="$(TOOLS):$$PATH" .ci/tidy

format: build/env-tools/ready
	$(TOOLS)/ruff format
	$(TOOLS)/clang-format -i $(CXX_FILES)

include tests/machines/targets.mk

clean:
	rm -rf build

# The wheel is built from the sdist, which checks that as well.
build/dist/ready: $(SOURCES)
	rm -rf build/dist
	$(PYTHON) -m venv build/env-wheel
	build/env-wheel/bin/pip install -q build
	build/env-wheel/bin/python -m build --outdir build/dist
	touch $@

# Make this again, by deleting build/env-dev, to change DEV_ISA.
DEV_ISA ?= native
build/env-dev/ready: pyproject.toml
	$(PYTHON) -m venv build/env-dev
	$(DEV)/pip install -q cmake ninja scikit-build-core pybind11 cmeel-eigen==3.4.1
	MAKEFLAGS= PATH="$(DEV):$$PATH" pip install -q --no-build-isolation -e ".[test]" -C build-dir=build/dev \
	  -C install.strip=false -C cmake.define.CQTRAJ_ISA=$(DEV_ISA) -C cmake.define.CQTRAJ_DEVELOP=ON
	touch $@

build/env-tools/ready: .ci/tools.txt
	$(PYTHON) -m venv build/env-tools
	$(TOOLS)/pip install -q --no-compile -r $<
	touch $@

# The newest heyoka may come without a wheel, and needs many libraries to compile.
build/env-%/ready: build/dist/ready
	$(PYTHON) -m venv build/env-$*
	build/env-$*/bin/pip install -q --no-compile --prefer-binary "$(WHEEL)$(if $(filter-out demo,$*),[$*])"
	build/env-$*/bin/pip install -q --force-reinstall --no-deps "$(WHEEL)"
	touch $@
