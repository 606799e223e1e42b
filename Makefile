# Every target sets up what it needs, in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNELS = $(shell find cython_src -type f)
BUILD_INPUTS = pyproject.toml setup.py $(KERNELS)
# Test workers fill the cores already.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

# Tools for the other platforms, which need no native build of the package.
CROSS = build/cross/bin
CONDA = micromamba create --yes --quiet --channel conda-forge --prefix

.PHONY: demo test test-checked test-versions test-windows test-arm compile-macos
.PHONY: lint lint-workflows docs outputs wheel wheel-linux bench clean

demo: $(VENV)/has-package
	$(BIN)/python -m spldv_py.demo

test: $(VENV)/has-tools
	$(PYTEST)

# The same tests, on kernels that check every index. The next target rebuilds the fast ones.
test-checked: $(VENV)/has-tools
	rm $(VENV)/has-*
	SPLDV_CHECKED=1 $(BIN)/pip install -q --no-deps -e .
	$(PYTEST)

# The same tests, on the oldest Python with the lowest versions that pyproject.toml allows, and on
# the newest of everything with MKL. ARGS go to pytest.
test-versions: build/oldest/has-package build/newest/has-package
	OPENBLAS_NUM_THREADS=1 build/oldest/bin/pytest -q -n auto $(ARGS)
	MKL_NUM_THREADS=1 build/newest/bin/pytest -q -n auto $(ARGS)

# Under Wine and QEMU, on Debian. ARGS go to pytest: make test-windows ARGS="tests/kernels -x"
test-windows: build/cross/has-tools
	$(CROSS)/python tools/platforms.py windows $(ARGS)

test-arm: build/cross/has-tools
	$(CROSS)/python tools/platforms.py arm $(ARGS)

compile-macos: build/cross/has-tools
	$(CROSS)/pip install -q ziglang
	$(CROSS)/python tools/platforms.py macos

lint: $(VENV)/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(KERNELS)
	$(BIN)/lint-imports
	$(BIN)/mypy

lint-workflows: build/actionlint
	build/actionlint/bin/actionlint .github/workflows/*.yml

docs: $(VENV)/has-tools
	$(BIN)/mkdocs build --strict

# Run the manual's code, and write its results into the pages. ARGS name some of them.
outputs: $(VENV)/has-tools
	$(BIN)/python -m tools.manual $(ARGS)

# Build a wheel from the sdist, install it alone, and fit a model away from the checkout.
wheel:
	rm -rf dist build/trial
	$(PYTHON) -m venv build/trial
	build/trial/bin/pip install -q build
	build/trial/bin/python -m build --quiet
	build/trial/bin/pip install -q dist/*.whl
	cd build/trial && bin/python ../../tests/installed.py

# Tag that wheel for the oldest Linux that it suits, and try the result in the same way.
wheel-linux: wheel
	build/trial/bin/pip install -q auditwheel patchelf
	PATH="$(abspath build/trial/bin):$$PATH" auditwheel repair --wheel-dir dist/manylinux dist/*.whl
	build/trial/bin/pip install -q --force-reinstall --no-deps dist/manylinux/*.whl
	cd build/trial && bin/python ../../tests/installed.py

bench: $(VENV)/has-package
	$(BIN)/pip install -q cvxopt matplotlib
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf $(VENV) build dist site *.egg-info spldv_py/_kernels/*.so spldv_py/_kernels/*.pyd

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/has-tools: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/has-package

build/cross/has-tools:
	$(PYTHON) -m venv build/cross
	$(CROSS)/pip install -q --upgrade pip setuptools Cython numpy scipy
	touch $@

# The lowest Cython translates the kernels too, so its C must not mix with another's.
build/oldest/has-package: $(BUILD_INPUTS)
	$(CONDA) $(abspath $(@D)) python=3.11 pip
	tr , '\n' < pyproject.toml \
		| sed -nE 's/.*"([A-Za-z-]+)(\[[a-z]+\])?>=([0-9.]+)".*/\1==\3.*/p' > $(@D)/lowest.txt
	$(@D)/bin/pip install -q --constraint $(@D)/lowest.txt setuptools Cython numpy scipy
	rm -rf build/release
	$(@D)/bin/pip install -q --constraint $(@D)/lowest.txt --no-build-isolation -e ".[test]"
	rm -rf build/release
	touch $@

build/newest/has-package: $(BUILD_INPUTS)
	$(CONDA) $(abspath $(@D)) python pip numpy scipy "libblas=*=*mkl"
	$(@D)/bin/pip install -q -e ".[test]"
	touch $@

build/actionlint:
	$(CONDA) $(abspath $@) actionlint
