# Every target sets up what it needs in $(VENV). Only Python 3.11+ and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# uv leaves compiling to the first import. Unless that is kept, every worker compiles Dask and SciPy anew.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := bash .ci/install $(VENV)

.PHONY: demo test test-lowest test-system test-install lint docs setup

demo: $(VENV)/.core
	$(BIN)/tsrgsvd demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -m "not system" $(ARGS)

# The same on the lowest versions that pyproject.toml allows. They have wheels for Python 3.11.
test-lowest:
	$(MAKE) test VENV=.venv-lowest VERSIONS=--lowest

# Real processes and outside programs. Tests whose program is missing are skipped with a reason.
test-system: $(VENV)/.test
	$(BIN)/python -m pytest -m system $(ARGS)

# Installs a wheel and a git URL outside the checkout, and runs the demo from each.
test-install:
	PYTHON=$(PYTHON) bash .ci/install-check

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual into site/, and fails on a link to a page or heading that does not exist.
docs: $(VENV)/.tools
	$(BIN)/zensical build --clean --strict

setup: $(VENV)/.tools

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) $(VERSIONS) --editable ".[test]"
	touch $@ $(VENV)/.core

$(VENV)/.tools: $(VENV)/.test
	$(INSTALL) --group tools
	touch $@
