PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses logical --maxprocesses 8 --dist loadfile

.PHONY: install demo watch test test-slow lint testbed

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/blindbeam-sim run --scenario paper
	$(BIN)/blindbeam-sim run --channels munich --array 8x2x2 --layers 2
	$(BIN)/blindbeam-sim network --release-15 --warm-up 120 --slots 80 --memory 1 --plot out/network.png

watch: install
	$(BIN)/blindbeam-sim watch

test: install
	$(BIN)/blindbeam compile
	$(PYTEST) -m 'not slow'

test-slow: install
	$(BIN)/blindbeam compile
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

testbed: install
	$(BIN)/python -m deploy.testbed
