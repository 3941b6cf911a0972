# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Modules are compiled on first use, and many tests start a new Python that needs them again.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet
KERNELS := $(wildcard src/qpbridge/kernels/*.p[yx][xd] src/qpbridge/kernels/*/*.px[id])
BUILD_INPUTS := pyproject.toml setup.py $(KERNELS)
BENCHMARKS := random_draws tail planner large_fits speed loops nonlinear_mpc cone_loops stalls estimator modelling analysis scale files lsq_forms hard_problems

.PHONY: demo test lint format docs bench dist test-asan test-cpus test-oldest test-clients test-torch clean
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-demo
ifdef FILE
	$(BIN)/qpbridge compare "$(FILE)"
else
	$(BIN)/python examples/compare_backends.py
endif

test: $(VENV)/.with-test
	$(PYTEST) --numprocesses auto --maxprocesses 4

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@echo cython-lint; PATH="$(abspath $(BIN)):$$PATH" cython-lint $(KERNELS)
	MYPYPATH=src $(BIN)/python -m mypy.stubtest --concise --ignore-disjoint-bases \
	  --mypy-config-file pyproject.toml --allowlist .ci/stubtest-allowlist qpbridge.kernels

format: $(VENV)/.with-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: $(VENV)/.with-docs
	$(BIN)/python docs/stage_site.py
	$(BIN)/zensical build --clean --strict

bench: $(VENV)/.with-test
	for script in $(BENCHMARKS); do $(BIN)/python benchmarks/$$script.py || exit; done

dist: $(VENV)/.with-dev
	rm -rf dist
	$(BIN)/python -m build
ifeq ($(shell uname),Linux)
	$(PIP) patchelf
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif

test-asan: $(VENV)/.with-test
	PYTHON=$(BIN)/python .ci/asan

test-cpus: $(VENV)/.with-test
	PYTHON=$(BIN)/python .ci/cpus

test-oldest: dist
	PYTHON=$(PYTHON) .ci/oldest dist/*.whl

test-clients: $(VENV)/.with-test
	$(PIP) hypothesis mink pin-pink plotly pyportfolioopt qpmpc
	$(PIP) --no-deps skfolio  # its cvxpy-base would overwrite cvxpy
	$(BIN)/python -m pytest --quiet -o pythonpath=clients clients
	rm -rf build/qpmpc
	$(BIN)/python -m pip download --quiet --no-deps --no-binary qpmpc --dest build/qpmpc qpmpc
	cd build/qpmpc && tar xzf *.tar.gz --strip-components 1 --wildcards '*/tests' && \
	  PYTHONPATH=$(CURDIR)/clients $(abspath $(BIN))/python -m pytest --quiet -c /dev/null \
	  -p no:cacheprovider -p conftest tests
	$(BIN)/python clients/cvxpy_suite.py
	$(BIN)/python clients/speed.py

test-torch: $(VENV)/.with-test $(VENV)/.with-torch
	$(PYTEST) tests/test_torch.py

clean:
	rm -rf $(VENV) build dist src/*.egg-info src/qpbridge/kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The build needs NumPy and SciPy as the package does, so it uses the same environment.
$(VENV)/.built: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")' > $(VENV)/build.txt
	$(PIP) --requirement $(VENV)/build.txt
	$(PIP) --no-build-isolation --editable .
	touch $@

# pip finds qpbridge installed, and adds only the extra.
$(VENV)/.with-%: $(VENV)/.built
	$(PIP) "qpbridge[$*]"
	touch $@
