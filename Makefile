# Each target sets up what it needs in $(VENV). See doc/development.md.

PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PINS)

kernel_files = $(wildcard $(addprefix cdlearn/_kernels/*.,$1) $(addprefix cdlearn/_kernels/*/*.,$1))
KERNELS := $(call kernel_files,pyx pxd h)
# The stamp is named for the build switches, so that changing one rebuilds.
SWITCHES := $(CDLEARN_OPENMP),$(CDLEARN_PORTABLE),$(CDLEARN_SANITIZE),$(CDLEARN_CFLAGS)
BUILT := $(VENV)/built-$(firstword $(shell echo '$(SWITCHES)' | cksum))

.PHONY: demo test lint doc pictures bench oldest sanitize wheel build clean

demo: $(BUILT)
	$(BIN)/python examples/demo.py

test: $(BUILT) $(VENV)/with-test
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

pictures: $(BUILT) $(VENV)/with-plot
	$(BIN)/python tools/draw_pictures.py $(ARGS)

bench: $(BUILT) $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ARGS)

# The next two test a copy of the sources, which has its own environment and kernels.
# tar keeps the files' times, so a second run compiles only if a kernel has changed.
define copy_sources
	mkdir -p build/$@
	find build/$@ -name .venv -prune -o \( -name '*.py' -o -name '*.pyx' \) -exec rm {} +
	tar -cf - --exclude='*.c' --exclude='*.so' --exclude=__pycache__ --exclude=results \
		Makefile README.md pyproject.toml setup.py .ci benchmarks cdlearn doc examples tests tools \
		| tar -xf - -C build/$@
endef

# The tests that lean hardest on Python, NumPy, SciPy and scikit-learn.
OLDEST_TESTS := README.md doc cdlearn tests/kernels tests/test_plotting.py \
	$(patsubst %,tests/estimators/test_%.py,bad_input ecosystem fitted_model path_cv paths) \
	$(patsubst %,tests/estimators/test_%.py,scikit_learn_api storages)

# The main build's C is used again. It is dated ahead, or it would seem older than the Cython that
# pip installs. -O1 compiles twice as fast. scikit-learn 1.6 cannot read the columns of polars 2.
oldest: $(BUILT)
	$(copy_sources)
	tar -cf - $$(find cdlearn -name '*.c') | tar -xf - -C build/$@
	find build/$@/cdlearn -name '*.c' -exec touch -t 203801010000 {} +
	python=$$(.ci/find-python 3.10) && $(MAKE) -C build/$@ test VENV=.venv PYTHON="$$python" \
		PINS="scikit-learn~=1.6.0 polars~=1.0" CDLEARN_PORTABLE=1 CDLEARN_CFLAGS=-O1 \
		ARGS="$(or $(ARGS),$(OLDEST_TESTS))"

# Python is not instrumented, so the runtime must be loaded first, and the C++ one with it for
# the exceptions of SciPy. Python frees little at its exit, which would all count as leaks.
SANITIZERS = LD_PRELOAD=$(shell $(CC) -print-file-name=libasan.so):libstdc++.so.6 \
	PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:hard_rss_limit_mb=3000:$(ASAN_OPTIONS) \
	UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1:$(UBSAN_OPTIONS)
# A report goes straight to stderr, and a failed bounds check in a noexcept kernel only warns.
# Such warnings pile up in memory, so the run keeps to one process and ends at the first failure.
SHOW_REPORTS := -x --capture=sys -W error::pytest.PytestUnraisableExceptionWarning
# The kernels' own tests, and those of every solver. The whole suite would be too slow here.
SANITIZE_TESTS := tests/kernels tests/solvers tests/test_penalties.py \
	$(patsubst %,tests/estimators/test_%.py,composite kaczmarz pairings paths ridge row_sweeps) \
	$(patsubst %,tests/estimators/test_%.py,sparse_models svm total_variation) \
	$(patsubst %,tests/estimators/test_%.py,byte_matrices cox general_penalties late_features) \
	tests/estimators/test_ridge_terms.py \
	tests/estimators/test_storages.py::test_every_solver_reads_every_layout

sanitize:
	$(copy_sources)
	$(MAKE) -C build/$@ test VENV=.venv CDLEARN_SANITIZE=1 TEST_ENV="$(SANITIZERS)" WORKERS=0 \
		ARGS="$(SHOW_REPORTS) $(or $(ARGS),$(SANITIZE_TESTS))"

wheel:
	PYTHON="$(PYTHON)" tools/check_wheel.sh

build: $(BUILT)

clean:
	rm -rf build dist doc/generated *.egg-info $(VENV)/built-* $(call kernel_files,c so)

$(VENV)/ready:
	"$(PYTHON)" -m venv $(VENV)
	touch $@

$(BUILT): $(KERNELS) setup.py pyproject.toml | $(VENV)/ready
	@echo "Compiling the kernels, which takes a few minutes."
	rm -f $(VENV)/built-*
	$(PIP) --editable .
	touch $@

# pip is never given the name cdlearn, for which it might turn to an index; and ".[extra]"
# would compile again.
$(VENV)/with-%: pyproject.toml | $(BUILT)
	$(BIN)/python .ci/list_extra.py $* > $@.txt
	$(PIP) --requirement $@.txt
	touch $@
