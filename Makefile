PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench soak install

demo: install
	$(BIN)/gridkeel demo $(ARGS)

test: install
	$(BIN)/python -m compileall -q controller drivers simulators
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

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
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	touch $@
