# Each target sets up its own environment in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH ?= torch==2.13.0

TYPED := Resources/Lib Resources/Demo Resources/Training Resources/Benchmarks StructSIR GroupwiseBayes GPResample

.PHONY: demo test lint clean

demo: $(VENV)/.engine
	$(BIN)/bayesreg demo -o demo-result --overwrite

test: $(VENV)/.development
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(TYPED)
	$(BIN)/lint-imports

$(VENV)/.engine: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.development: $(VENV)/.engine
	$(BIN)/pip install --quiet --editable ".[train,test]"
	touch $@

clean:
	rm -rf $(VENV) demo-result build dist
