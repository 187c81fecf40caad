PYTHON ?= python3
BIN := .venv/bin
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal
INSTALL := -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-cluster test-on fuzz lint broker faults bench test-installed

demo: .venv/.run
	$(BIN)/streammatch demo

# The tests on a broker run by themselves, since they have timeouts.
test: .venv/.test
ifdef ARGS
	$(BIN)/pytest -m "not cluster" $(ARGS)
else
	$(BIN)/pytest -m "not cluster and not kafka" $(IN_PARALLEL)
	$(BIN)/pytest -m "kafka and not cluster"
endif

test-cluster: .venv/.test
	$(BIN)/pytest -m cluster $(ARGS)

# The tests that need no broker, on another Python: `make test-on OTHER=python3.13`.
test-on:
	$(OTHER) -m venv .venv-other --clear
	.venv-other/bin/python $(INSTALL) --constraint constraints.txt --editable '.[test]'
	.venv-other/bin/pytest -q -m "not kafka" $(IN_PARALLEL) $(ARGS)

fuzz: .venv/.test
	$(BIN)/python tools/fuzz.py $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile
	$(BIN)/kubernetes-validate --strict deploy/kubernetes/*.yaml

broker:
	$(PYTHON) tools/broker.py $(PORT)

faults: .venv/.test
	$(BIN)/python tools/fault_run.py $(ARGS)

# The compiled wheel, installed away from the checkout, must behave as the plain source does.
test-installed: .venv/.test
	$(BIN)/python tools/check_install.py

# An environment of its own, with the compiled package and with the peer that it is measured against.
bench: .venv-bench/.ready
	.venv-bench/bin/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --no-compile --constraint constraints.txt --editable .
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --constraint constraints.txt --editable '.[test]'
	@touch $@ .venv/.run

.venv/.lint: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --constraint constraints.txt --editable '.[test,lint]'
	@touch $@ .venv/.test .venv/.run

.venv-bench/.ready: setup.py pyproject.toml benchmarks/requirements.txt $(shell find streammatch -name '*.py')
	test -d .venv-bench || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python $(INSTALL) --requirement benchmarks/requirements.txt '.[parquet]'
	@touch $@
