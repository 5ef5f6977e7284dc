PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint bench

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/palmap demo out=outputs/demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/fine_tuning.py
	$(BIN)/python benchmarks/pipeline.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/sampling.py
	$(BIN)/python benchmarks/histories.py
	$(BIN)/python benchmarks/preparation.py speed
