PYTHON ?= python3
SOURCES := pyproject.toml setup.py $(shell find compopt -name '*.pyx' -o -name '*.pxd')
BIN := .venv/bin

.PHONY: demo test lint clean

demo: .venv/built
	$(BIN)/compopt demo

test: lint
	$(BIN)/pytest -q -n auto

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(shell find compopt plugins tests -name '*.pyx' -o -name '*.pxd')
	$(BIN)/mypy

clean:
	rm -rf .venv build *.egg-info
	find compopt -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ .venv/built
