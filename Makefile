PYTHON ?= python3
BIN := .venv/bin
# On two cores, a third process fills the time that tests spend waiting for servers and schedules.
PYTEST := $(BIN)/pytest -q -n 3 --dist worksteal
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: demo quick test test-chronos lint

demo: .venv/product-installed
	@$(BIN)/loadfc demo demo

quick: lint
	$(PYTEST) -m "not slow and not chronos"

test: .venv/tools-installed
	$(PYTEST)

test-chronos: .venv/chronos-installed
	$(BIN)/pytest -q -m chronos tests/chronos

lint: .venv/tools-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "loadfc needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/product-installed: pyproject.toml pins.txt | $(BIN)/pip
	@echo "Installing loadfc into .venv; this takes a minute or two."
	$(BIN)/pip install -q -c pins.txt -e .
	@touch $@

.venv/tools-installed: pyproject.toml pins.txt | $(BIN)/pip
	$(BIN)/pip install -q -c pins.txt -e '.[dask,dev,postgres,s3,sftp]'
	@touch $@ .venv/product-installed

.venv/chronos-installed: .venv/tools-installed
	$(BIN)/pip install -q -c pins.txt -e '.[chronos]'
	@touch $@
