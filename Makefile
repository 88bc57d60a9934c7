PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench clean

demo: .venv/.installed  ## Simulate a leak and locate it
	$(BIN)/pfleak demo

test: .venv/.installed-dev  ## Run the tests, the examples in the docs and the notebooks
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.installed-bench  ## Run every benchmark; the machine should be otherwise idle
	status=0; for script in $(filter-out %/timing.py,$(wildcard benchmarks/*.py)); do \
		$(BIN)/python $$script || status=1; \
	done; exit $$status

clean:
	rm -rf .venv dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfleak needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.installed
