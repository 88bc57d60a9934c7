PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

.PHONY: demo test test-reference test-lowest lint docs bench clean

demo: .venv/.installed  ## Simulate a leak and locate it
	$(BIN)/pfleak demo

test: .venv/.installed-dev  ## Run the tests, the examples in the docs and the notebooks
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --maxschedchunk 24 -m "not reference"

test-reference: .venv/.installed-dev  ## Run the tests on the reference records in ../shared
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 -m reference

test-lowest:  ## Run the tests, or those in TESTS, on the lowest versions that pyproject.toml declares
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(LOWEST)/versions.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/versions.txt --editable '.[dev]'
	OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=$(LOWEST)/numba $(LOWEST)/bin/pytest -q $(TESTS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-docs  ## Build the manual in build/site; a broken link fails it
	$(BIN)/mkdocs build

bench: .venv/.installed-bench  ## Run every benchmark; the machine should be otherwise idle
	status=0; for script in $(filter-out %/timing.py %/records.py %/archives.py,$(wildcard benchmarks/*.py)); do \
		$(BIN)/python $$script || status=1; \
	done; exit $$status

clean:
	rm -rf .venv build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfleak needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.installed
