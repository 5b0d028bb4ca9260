# Each target makes its own virtual environment, so Python 3.11 or later is all that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-costly test-interface test-slow lint docs benchmark scoreboard
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed-demo
	$(BIN)/python -m examples.demo

test: $(VENV)/installed-test
	$(PYTEST)

test-costly: $(VENV)/installed-test
	$(PYTEST) -m "costly and not slow"

# The part of the quick suite that depends on the version of PyMC.
test-interface: $(VENV)/installed-test
	$(PYTEST) tests/bases tests/checking tests/diagnostics tests/reading tests/priors tests/runs \
		tests/test_released.py \
		$(patsubst %,tests/steps/test_%.py,auto heavy_tails hyper missing protocol)

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/python -m sphinx -q -W --keep-going docs docs/_build

# CUQIpy pins an ArviZ older than PyMC 6 allows, but its sampler does not need that.
benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m pip install -q --no-deps cuqipy
	$(BIN)/python -m examples.benchmarks --data "$(DATA)"

# So does tinyDA.
scoreboard: $(VENV)/installed-benchmark
	$(BIN)/python -m pip install -q --no-deps tinyda
	$(BIN)/python -m examples.scoreboard --data "$(DATA)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
