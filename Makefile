# Each target makes the virtual environment that it needs, from the versions in constraints.txt.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: reproduce records planning papers calibration bench test test-all lint install-check

reproduce: $(VENV)/.installed-examples
	$(BIN)/python -m experiments.thesis $(EXAMPLES)

records: $(VENV)/.installed-examples $(VENV)/.installed-bayes
	$(BIN)/python -m experiments.records $(RECORDS)

papers: $(VENV)/.installed-examples
	$(BIN)/python -m experiments.papers

calibration: $(VENV)/.installed-dev
	for study in coverage statements diagnostics nonlinear.bias outliers short_panels readings.accuracy readings.coverage populations sandwich; do $(BIN)/python -m experiments.$$study || exit; done

planning: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.planning

bench: $(VENV)/.installed-examples $(VENV)/.installed-bayes
	$(BIN)/python -m experiments.benchmark

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/run.py

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-dev
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install-check: $(VENV)/.installed-dev
	$(BIN)/python tests/install_check.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.installed-%
$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
