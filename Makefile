# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard src/qpbridge/kernels/*.p[yx][xd] src/qpbridge/kernels/*/*.px[id])

.PHONY: demo test lint format docs bench dist test-cpus test-oldest test-clients test-torch clean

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

docs: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.installed-dev
	for script in speed backends loops stalls modelling analysis scale files lsq_forms planner hard_problems; do $(BIN)/python benchmarks/$$script.py || exit; done

dist: $(VENV)/.installed-dev
	rm -rf dist
	$(BIN)/python -m build

test-cpus: $(VENV)/.installed-dev
	PYTHON=$(BIN)/python .ci/cpus

test-oldest: dist
	PYTHON=$(PYTHON) .ci/oldest dist/*.whl

test-clients: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet pin-pink hypothesis
	$(BIN)/python -m pytest --quiet clients
	rm -rf build/qpmpc
	$(BIN)/python -m pip download --quiet --no-deps --no-binary qpmpc --dest build/qpmpc qpmpc
	cd build/qpmpc && tar xzf *.tar.gz --strip-components 1 --wildcards '*/tests' && \
	  PYTHONPATH=$(CURDIR)/clients $(abspath $(BIN))/python -m pytest --quiet -c /dev/null \
	  -p no:cacheprovider -p conftest tests
	$(BIN)/python clients/cvxpy_suite.py
	$(BIN)/python clients/speed.py

test-torch: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet --editable ".[torch]"
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet tests/test_torch.py

clean:
	rm -rf $(VENV) build dist src/*.egg-info src/qpbridge/kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[quadprog]"
	touch $@

$(VENV)/.installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m pip install --quiet --no-deps skfolio  # its cvxpy-base would overwrite cvxpy
	touch $@ $(VENV)/.installed
