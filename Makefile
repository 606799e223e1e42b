# Every target sets up what it needs, in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNELS = $(shell find cython_src -type f)
BUILD_INPUTS = pyproject.toml setup.py $(KERNELS)
# Test workers fill the cores already.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

.PHONY: demo test test-checked lint docs wheel bench clean

demo: $(VENV)/has-package
	$(BIN)/python benchmarks/col_old.py

test: $(VENV)/has-tools
	$(PYTEST)

# The same tests, on kernels that check every index. The next target rebuilds the fast ones.
test-checked: $(VENV)/has-tools
	rm $(VENV)/has-*
	SPLDV_CHECKED=1 $(BIN)/pip install -q --no-deps -e .
	$(PYTEST)

lint: $(VENV)/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(KERNELS)
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/has-tools
	$(BIN)/mkdocs build --strict

# Build a wheel from the sdist, install it alone, and fit a model away from the checkout.
wheel:
	rm -rf dist build/trial
	$(PYTHON) -m venv build/trial
	build/trial/bin/pip install -q build
	build/trial/bin/python -m build --quiet
	build/trial/bin/pip install -q dist/*.whl
	cd build/trial && bin/python ../../tests/installed.py

bench: $(VENV)/has-package
	$(BIN)/pip install -q cvxopt matplotlib
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf $(VENV) build dist site *.egg-info spldv_py/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/has-tools: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/has-package
