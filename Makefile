PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint proto

demo: .venv/.runtime
	$(BIN)/rsnag fit --method adaptive --out rsnag-out/demo --overwrite

test: .venv/.development
	$(BIN)/python -m pytest -n 3 --dist worksteal -m "not long"

test-all: .venv/.development
	$(BIN)/python -m pytest -n 3 --dist worksteal

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Generated code needs a protobuf at least as new as its protoc, so this one is old, and kept apart.
proto:
	$(PYTHON) -m venv .venv/protoc
	.venv/protoc/bin/python -m pip install --quiet grpcio-tools==1.62.3 "setuptools<81"
	.venv/protoc/bin/python -m grpc_tools.protoc -Iproto --python_out=proto --pyi_out=proto proto/rsnag_proto/*.proto

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The demo needs neither torch nor Ray, so it gets a smaller install of the same pinned versions.
.venv/.runtime: pyproject.toml requirements-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint requirements-dev.txt --editable .
	touch $@

.venv/.development: pyproject.toml requirements-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --requirement requirements-dev.txt --editable .
	touch $@ .venv/.runtime
