# Each target sets up what it needs in $(VENV). See doc/development.md.

PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# The versions that the kernels are built and tested with: a file in requirements/.
LOCK ?= test
OLDEST_PYTHON := 3.10
NEWEST_PYTHON := 3.15

kernel_files = $(wildcard $(addprefix cdlearn/_kernels/*.,$1) $(addprefix cdlearn/_kernels/*/*.,$1))
KERNELS := $(call kernel_files,pyx pxd h)
# The stamp is named for the build switches, so that changing one rebuilds.
SWITCHES := $(CDLEARN_OPENMP),$(CDLEARN_PORTABLE),$(CDLEARN_SANITIZE),$(CDLEARN_CFLAGS)
BUILT := $(VENV)/built-$(firstword $(shell echo '$(SWITCHES)' | cksum))

.PHONY: demo test lint doc pictures bench oldest newest sanitize wheel lock build clean

demo: $(BUILT)
	$(BIN)/python examples/demo.py

test: $(BUILT) $(VENV)/with-$(LOCK)
	$(TEST_ENV) $(BIN)/python -m pytest -q -n $(WORKERS) --maxprocesses 4 $(ARGS)

# cython-lint looks for pycodestyle on the PATH.
lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/mypy

# From scratch, since Sphinx warns only of the pages that it reads again.
doc: $(BUILT) $(VENV)/with-doc
	rm -rf build/doc doc/generated
	$(BIN)/python -m sphinx -q -W --keep-going doc build/doc
	@echo "The manual is in build/doc/index.html."

pictures: $(BUILT) $(VENV)/with-test
	$(BIN)/python tools/draw_pictures.py $(ARGS)

bench: $(BUILT) $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ARGS)

# The next three test a copy of the sources, which has its own environment and kernels.
# tar keeps the files' times, so a second run compiles only if a kernel has changed.
define copy_sources
	mkdir -p build/$@
	find build/$@ -name .venv -prune -o \( -name '*.py' -o -name '*.pyx' \) -exec rm {} +
	tar -cf - --exclude='*.c' --exclude='*.so' --exclude=__pycache__ --exclude=results \
		Makefile README.md pyproject.toml setup.py .ci benchmarks cdlearn doc examples requirements \
		tests tools | tar -xf - -C build/$@
endef

# Every test but the slow ones that exercise only our own numerical code, or need it optimised.
LIBRARY_TESTS := --ignore=tests/solvers --ignore=tests/test_properties.py \
	--ignore=tests/test_benchmarks.py --ignore=tests/test_extending.py \
	$(patsubst %,--ignore=tests/estimators/test_%.py,composite_rules composite_scales) \
	$(patsubst %,--ignore=tests/estimators/test_%.py,family_optima general_penalties hard_data) \
	$(patsubst %,--ignore=tests/estimators/test_%.py,late_features outliers pairings ridge_terms) \
	$(patsubst %,--ignore=tests/estimators/test_%.py,long_steps row_sweeps stopping svm_hard_data)

oldest: END := $(OLDEST_PYTHON) oldest
newest: END := $(NEWEST_PYTHON) test
# The main build's C is used again. It is dated ahead, or it would seem older than the Cython that
# pip installs. -O1 compiles twice as fast.
oldest newest: $(BUILT)
	$(copy_sources)
	tar -cf - $$(find cdlearn -name '*.c') | tar -xf - -C build/$@
	find build/$@/cdlearn -name '*.c' -exec touch -t 203801010000 {} +
	python=$$(.ci/find-python $(word 1,$(END))) && $(MAKE) -C build/$@ test VENV=.venv \
		PYTHON="$$python" LOCK=$(word 2,$(END)) CDLEARN_PORTABLE=1 CDLEARN_CFLAGS=-O1 \
		ARGS="$(or $(ARGS),$(LIBRARY_TESTS))"

# Python is not instrumented, so the runtime must be loaded first, and the C++ one with it for
# the exceptions of SciPy. Python frees little at its exit, which would all count as leaks.
SANITIZERS = LD_PRELOAD=$(shell $(CC) -print-file-name=libasan.so):libstdc++.so.6 \
	PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:hard_rss_limit_mb=3000:$(ASAN_OPTIONS) \
	UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1:$(UBSAN_OPTIONS)
# A report goes straight to stderr, and a failed bounds check in a noexcept kernel only warns.
# Such warnings pile up in memory, so the run keeps to one process and ends at the first failure.
SHOW_REPORTS := -x --capture=sys -W error::pytest.PytestUnraisableExceptionWarning
# The kernels' own tests, and those of every solver. The whole suite would be too slow here.
SANITIZE_TESTS := tests/kernels tests/solvers tests/test_penalties.py tests/test_covariance.py \
	$(patsubst %,tests/estimators/test_%.py,composite kaczmarz pairings paths ridge row_sweeps) \
	$(patsubst %,tests/estimators/test_%.py,sparse_models svm total_variation) \
	$(patsubst %,tests/estimators/test_%.py,byte_matrices cox general_penalties late_features) \
	$(patsubst %,tests/estimators/test_%.py,label_matrices long_data many_classes pruning) \
	$(patsubst %,tests/estimators/test_%.py,one_hot_least_squares ridge_cv_many_targets ridge_terms) \
	$(patsubst %,tests/estimators/test_%.py,linear_maps ridge_many_targets threaded_sweeps) \
	tests/estimators/test_storages.py::test_every_solver_reads_every_layout

sanitize:
	$(copy_sources)
	$(MAKE) -C build/$@ test VENV=.venv CDLEARN_SANITIZE=1 TEST_ENV="$(SANITIZERS)" WORKERS=0 \
		ARGS="$(SHOW_REPORTS) $(or $(ARGS),$(SANITIZE_TESTS))"

wheel:
	PYTHON="$(PYTHON)" tools/check_wheel.sh

# Each file is valid on every platform and Python. CVXPY requires OSQP, which no test uses and
# which is late with wheels for a new Python.
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --upgrade --no-annotate \
	--python-version $(OLDEST_PYTHON) --custom-compile-command "make lock"
lock: $(VENV)/ready
	$(PIP) --upgrade uv
	$(COMPILE) --universal --no-emit-package osqp --extra test -o requirements/test.txt
	$(COMPILE) --universal -c requirements/test.txt --extra lint -o requirements/lint.txt
	$(COMPILE) --universal -c requirements/test.txt --extra doc -o requirements/doc.txt
	$(COMPILE) --resolution lowest-direct --no-deps --extra dask --extra plot -o $(VENV)/lowest.txt
	$(COMPILE) -c $(VENV)/lowest.txt --no-emit-package osqp --extra test -o requirements/oldest.txt

build: $(BUILT)

clean:
	rm -rf build dist doc/generated *.egg-info $(VENV)/built-* $(call kernel_files,c so)

$(VENV)/ready:
	"$(PYTHON)" -m venv $(VENV)
	touch $@

$(BUILT): $(KERNELS) setup.py pyproject.toml | $(VENV)/ready
	@echo "Compiling the kernels, which takes a few minutes."
	rm -f $(VENV)/built-*
	$(PIP) --constraint requirements/$(LOCK).txt Cython setuptools
	$(PIP) --constraint requirements/$(LOCK).txt --no-build-isolation --editable .
	touch $@

$(VENV)/with-%: requirements/%.txt | $(BUILT)
	$(PIP) --no-deps --requirement $<
	touch $@

# The peers are not locked, so that each is measured at its newest. pip is never given the name
# cdlearn, for which it might turn to an index; and ".[bench]" would compile again.
$(VENV)/with-bench: pyproject.toml | $(BUILT)
	$(BIN)/python .ci/list_extra.py bench > $@.txt
	$(PIP) --requirement $@.txt
	touch $@
