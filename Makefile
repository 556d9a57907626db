PYTHON ?= $(shell command -v python3.11 || echo python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --constraint requirements.lock
# Two test processes fill two cores, so idle threads of BLAS and torch must not spin.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: run test test-all quick long lint docs bench lock

run: .venv/.run
	$(BIN)/python -m pipeline.compare task=digits $(ARGS)

test: .venv/.dev
	$(PYTEST) -m 'not slow or command' $(ARGS)

test-all: .venv/.dev
	$(PYTEST) -m 'not long' $(ARGS)

quick: .venv/.dev
	$(PYTEST) -m 'not slow' $(ARGS)

long: .venv/.dev
	$(PYTEST) -m long $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: .venv/.dev
	$(BIN)/python docs/reference/write_keys.py
	$(BIN)/mkdocs build

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# Pin what is installed, after an upgrade in .venv has passed the tests.
lock:
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@ .venv/.run
