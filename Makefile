PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest
SEEDS ?= 10000
BENCHMARKS ?= solver limits association sum_rate thin large sweep evaluation rounds scale processes admission network_admission coordination inexact sparse textbook noise fading mobility recovery

export OPENBLAS_NUM_THREADS ?= 1
# Tests start hundreds of processes, and each would compile the whole project again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run check test test-oldest test-testbed chaos bench lint docs clean

run: $(VENV)/.runtime
	$(BIN)/cellbeam run hex7

check: lint
	$(BIN)/pytest --numprocesses auto --dist worksteal --no-processes -m 'not (testbed or slow)' -rfE

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --dist worksteal

# The pins use every dependency, so they stand for the whole suite here.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest --numprocesses auto tests/release tests/testbed/test_portability.py

test-testbed: $(VENV)/.dev
	$(BIN)/pytest -m testbed --timeout 1200

chaos: $(VENV)/.runtime
	$(BIN)/python -m testbed.chaos.sweep $(SEEDS)

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(BENCHMARKS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From nothing each time, so that no warning is missed and no removed page stays.
docs: $(VENV)/.dev
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/docs
	@echo "The manual is at build/docs/index.html"

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Cellbeam needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime

$(OLDEST)/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv --clear $(OLDEST)
	$(BIN)/python scripts/oldest-versions >$(OLDEST)/versions.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/versions.txt --editable . \
		hypothesis pytest pytest-asyncio pytest-timeout pytest-xdist
	touch $@
