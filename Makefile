# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard src/qpbridge/kernels/*.pyx src/qpbridge/kernels/*.pxd)

.PHONY: demo test lint format bench dist test-oldest clean

demo: $(VENV)/.installed
ifdef FILE
	$(BIN)/qpbridge compare "$(FILE)"
else
	$(BIN)/python examples/compare_backends.py
endif

test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.installed-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(VENV)/.installed-dev
	for script in speed backends loops stalls modelling scale files lsq_forms planner hard_problems; do $(BIN)/python benchmarks/$$script.py || exit; done

dist: $(VENV)/.installed-dev
	rm -rf dist
	$(BIN)/python -m build

test-oldest: dist
	PYTHON=$(PYTHON) .ci/oldest dist/*.whl

clean:
	rm -rf $(VENV) build dist src/*.egg-info src/qpbridge/kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[quadprog]"
	touch $@

$(VENV)/.installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
