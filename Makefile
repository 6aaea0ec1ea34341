PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOOR ?= build/floor

.PHONY: demo test test-floor lint docs kernels

demo: $(VENV)/.run
	mkdir -p build
	$(BIN)/equiclust fit examples/people.csv -k 4 --features age,income,commute_km --protect sex,race \
		--tolerance 0.1 --seed 0 -o build/people.clustered.csv

test: $(VENV)/.develop
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile

# The tests at the lowest versions that pyproject.toml allows. TESTS picks some of them.
test-floor: $(FLOOR)/.installed
	NUMBA_CACHE_DIR=$(abspath $(FLOOR))/kernels $(FLOOR)/bin/python -m pytest -q $(TESTS)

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
