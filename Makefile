# Each target creates .venv and installs what it needs.
PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
# The lower bounds in pyproject.toml.
OLDEST := "torch==2.6.*" "numba==0.60.*" "numpy==1.26.*" "tqdm==4.60.*"
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal --device $(DEVICE)

.PHONY: demo test lint bench devices gpu oldest

demo: .venv/has-examples
	$(BIN)/python -m examples.demo

# Many tests start a process, which would parse the package anew wherever Python writes no bytecode.
test: lint
	$(BIN)/python -m compileall -q gemuot_torch
	$(BIN)/python $(PYTEST)

lint: .venv/has-dev,examples,bench
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-examples,bench
	$(BIN)/python -m benchmarks --device $(DEVICE)

# The loss solved on the host, on the device and by GeomLoss, side by side.
devices: .venv/has-examples,bench
	$(BIN)/python -m benchmarks.devices --device $(DEVICE)

gpu:
	$(MAKE) devices DEVICE=cuda
	$(MAKE) test DEVICE=cuda
	$(MAKE) bench DEVICE=cuda
	@cat out/devices.md

# The tests on the oldest versions that the package supports, in an environment of their own.
oldest: .venv-oldest/ready
	.venv-oldest/bin/python $(PYTEST)

.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet $(OLDEST) --editable ".[dev,examples,bench]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
