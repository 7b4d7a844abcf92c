# Every target makes its own virtual environment, with the mpich wheel for MPI.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[mpich,dev]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/decomp solve farmer --set scenarios=10000 --method benders -n 2
	$(BIN)/decomp solve farmer --set scenarios=300 --method ph -n 2
	$(BIN)/decomp solve hydro --set stages=6 --set outcomes=5 --method benders -n 2
	$(BIN)/decomp saa cell-design --sample 5 --replications 4 --evaluate 400 -n 2

test: $(VENV)/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
