# Each target sets up what it needs in $(VENV). See doc/development.md.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

KERNELS := $(wildcard $(addprefix cdlearn/_kernels/*.,pyx pxd h))
# The stamp is named for the build switches, so that changing one rebuilds.
BUILT := $(VENV)/built-openmp$(CDLEARN_OPENMP)-portable$(CDLEARN_PORTABLE)

.PHONY: demo test lint bench build clean

demo: $(BUILT)
	$(BIN)/python examples/demo.py

test: $(BUILT) $(VENV)/with-test
	$(BIN)/python -m pytest -q $(ARGS)

# cython-lint looks for pycodestyle on the PATH.
lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/mypy

bench: $(BUILT) $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ARGS)

build: $(BUILT)

clean:
	rm -rf build dist *.egg-info $(VENV)/built-* $(addprefix cdlearn/_kernels/*.,c so)

$(VENV)/ready:
	$(PYTHON) -m venv $(VENV)
	touch $@

$(BUILT): $(KERNELS) setup.py pyproject.toml | $(VENV)/ready
	@echo "Compiling the kernels, which takes about a minute."
	rm -f $(VENV)/built-*
	$(PIP) --editable .
	touch $@

# cdlearn is installed by now, so pip adds just the extra and compiles nothing.
$(VENV)/with-%: pyproject.toml | $(BUILT)
	$(PIP) "cdlearn[$*]"
	touch $@
