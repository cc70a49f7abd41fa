PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo watch test lint testbed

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
	$(BIN)/pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

testbed: install
	$(BIN)/python -m deploy.testbed
