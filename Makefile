PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOOR ?= build/floor

# The tests that depend most on other packages: the manual's examples, the interfaces and the file formats.
FLOOR_TESTS = $(wildcard tests/test_*.py $(addprefix tests/,cli constraints estimators geometry report storage))
IN_TWO := --numprocesses 2 --dist loadfile

.PHONY: demo test test-compile test-floor coverage coverage-kernels lint docs kernels

demo: $(VENV)/.run
	mkdir -p build
	$(BIN)/equiclust fit examples/people.csv -k 4 --features age,income,commute_km --protect sex,race \
		--tolerance 0.1 --seed 0 -o build/people.clustered.csv

test: $(VENV)/.develop
	$(BIN)/python -m pytest -q $(IN_TWO)

# The tests that compile from an empty cache, such as the one that `equiclust compile` leaves nothing out.
test-compile: $(VENV)/.develop
	$(BIN)/python -m pytest -q -m empty_cache

# Tests at the lowest versions that pyproject.toml allows. TESTS=tests runs them all.
test-floor: $(FLOOR)/.installed
	NUMBA_CACHE_DIR=$(abspath $(FLOOR))/kernels $(FLOOR)/bin/python -m pytest -q $(IN_TWO) $(or $(TESTS),$(FLOOR_TESTS))

# The lines and branches that the tests miss, outside kernels. TESTS picks some of the tests.
coverage: $(VENV)/.develop
	$(BIN)/python -m pytest -q $(IN_TWO) --cov=equiclust $(TESTS)

# The same with kernels, which then run as plain Python. That is too slow for all tests, so TESTS must be given.
coverage-kernels: $(VENV)/.develop
	$(if $(TESTS),,$(error Name the tests to run, as in: make coverage-kernels TESTS=tests/geometry/test_euclidean.py))
	NUMBA_DISABLE_JIT=1 COVERAGE_UNSEEN='pragma: no cover' $(BIN)/python -m pytest -q --cov=equiclust $(TESTS)

lint: $(VENV)/.develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# With --quiet, a broken link would not fail the build.
docs: $(VENV)/.develop
	$(BIN)/mkdocs build

# Lists the kernels that are compiled ahead. Run it after changing a kernel's name or arguments.
kernels: $(VENV)/.run
	$(BIN)/python -m equiclust._precompile

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.develop: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test,lint,docs]"
	touch $@ $(VENV)/.run

$(FLOOR)/.installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv $(FLOOR)
	$(FLOOR)/bin/python .ci/floors.py > $(FLOOR)/floors.txt
	$(FLOOR)/bin/python -m pip install --quiet --constraint $(FLOOR)/floors.txt -e ".[test]"
	touch $@
