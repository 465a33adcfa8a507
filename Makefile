PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-all test-gpu lint

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed. Try: make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[checks,dev,gis,molecules,tensorboard]'
	touch $@

demo: setup
	$(BIN)/efdm train --workdir=runs/demo --config=synthetic --minutes=1
	$(BIN)/efdm sample --workdir=runs/demo --num=2000 --out=runs/demo/samples.csv
	$(BIN)/efdm evaluate --workdir=runs/demo --samples=runs/demo/samples.csv

test: setup
	$(BIN)/python -m pytest --numprocesses=2 --dist=worksteal -m 'not slow'

test-all: setup
	$(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

# It fails if JAX finds no GPU.
test-gpu: setup
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[cuda]'
	$(BIN)/python -m experiments.gpu --out=runs/gpu.json

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
