PYTHON ?= python3
BIN := .venv/bin
SOURCE := broker common publisher sparmatch subscriber
BUILT := pyproject.toml $(wildcard common/sparmatch_common/native/*.[ch])

.PHONY: demo test test-postgres lint clean

demo: .venv/installed
	$(BIN)/sparmatch demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2

test-postgres: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --postgres tests/service

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info common/sparmatch_common/native/*.so

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sparmatch needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q $(SOURCE)
	touch $@

.venv/installed-dev: $(BUILT) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q $(SOURCE)
	touch $@ .venv/installed
