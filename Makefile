# Each target creates .venv and installs what it needs.
PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin

.PHONY: demo test lint bench gpu

demo: .venv/has-examples
	$(BIN)/python -m examples.demo

test: lint
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal --device $(DEVICE)

lint: .venv/has-dev,examples,bench
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-examples,bench
	$(BIN)/python -m benchmarks --device $(DEVICE)

gpu:
	$(MAKE) test DEVICE=cuda
	$(MAKE) bench DEVICE=cuda

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
