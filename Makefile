# Every target sets up .venv first. Needs Python 3.11 or newer and a C compiler.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: example test headline lint docs

example: .venv/.main
	$(BIN)/nncodegen build examples/cart.toml -o out

test: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

headline: .venv/.main
	$(BIN)/python benchmarks/headline.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.main: pyproject.toml setup.py $(wildcard kernel/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.docs: pyproject.toml setup.py $(wildcard kernel/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ .venv/.main

.venv/.dev: pyproject.toml setup.py $(wildcard kernel/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.main .venv/.docs
