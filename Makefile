PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled as they are first used, which is quicker than compiling every installed one.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench soak install

demo: install
	$(BIN)/gridkeel demo $(ARGS)

# Under nice, the solvers and other processes of low priority are not starved by the tests beside them.
test: install
	nice $(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m benchmarks.home

soak: install
	$(BIN)/python -m simulators.soak $(ARGS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --no-compile --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	touch $@
