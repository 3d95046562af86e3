PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.installed

.PHONY: demo test lint bench peers install

demo: $(READY)
	$(BIN)/qornn qce

test: $(READY)
	$(BIN)/python -m pytest -q -n 2

# mypy and import-linter need the packages in their installed layout, so they check a built copy.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/python -m pip install -q --no-deps --target build/installed .
	cd build/installed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p qornn_torch
	cd build/installed && $(BIN)/lint-imports --no-cache ../../pyproject.toml

bench: $(READY)
	$(BIN)/python benchmarks/run.py

# The benchmark's two optional peers. Their requirements clash with ours, so each gets a venv.
peers:
	$(PYTHON) -m venv .venv-deepquantum
	.venv-deepquantum/bin/python -m pip install -q torch==2.13.0 deepquantum==4.5.0
	$(PYTHON) -m venv .venv-mrmustard
	.venv-mrmustard/bin/python -m pip install -q mrmustard==0.7.3 tensorflow==2.15.1 'scipy<1.14'

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[borealis,cluster,examples,dev]'
	touch $@
