PYTHON ?= python3
BIN := .venv/bin
SHAPES ?= 8
SEED ?= 0

.PHONY: demo test test-slow test-long lint papers wheel floors docs benchmarks

demo: .venv/.package
	mkdir -p demo
	$(BIN)/epijax report yang-mao-large-noise --out demo/report.html

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -q -m "not slow"

test-slow: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -q -m slow

test-long: .venv/.dev
	EPIJAX_NET=$(SHAPES) EPIJAX_NET_SEED=$(SEED) $(BIN)/python -m pytest -n 2 --dist worksteal -q tests/net

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

papers: .venv/.package
	$(BIN)/python experiments/papers/all.py --quick

wheel:
	PYTHON=$(PYTHON) .ci/wheel

floors:
	PYTHON=$(PYTHON) .ci/wheel --floors

docs: .venv/.docs
	$(BIN)/mkdocs build --strict --quiet

benchmarks: .venv/.benchmarks
	$(BIN)/python experiments/benchmarks/simulation.py
	$(BIN)/python experiments/benchmarks/sizes.py
	$(BIN)/python experiments/benchmarks/filtering.py
	$(BIN)/python experiments/benchmarks/scaling.py
	$(BIN)/python experiments/benchmarks/thresholds.py
	$(BIN)/python experiments/benchmarks/reading.py
	$(BIN)/python experiments/measles/study.py speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "epijax needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.docs .venv/.benchmarks: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.package
