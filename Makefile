# Each target sets up what it needs, in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
GENERATED := client_sdk/dpfilter_sdk/_proto

.PHONY: demo install test lint browser bytecode soak bench check-install reference proto clean

demo: install
	$(BIN)/dpfilter demo

install: .venv/installed

# Many tests wait for a clock or a process, so three workers keep two cores busy.
test: lint browser bytecode
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 client_sdk
	$(BIN)/lint-imports

# The page's tests use the system's Chromium, or Playwright's. With neither they are skipped.
browser: .venv/developing
	@command -v chromium || command -v chromium-browser || command -v google-chrome \
		|| $(BIN)/playwright install --only-shell chromium || echo "No browser: the page goes untested."

# An editable install has no bytecode. Where Python may not write it, each of hundreds of processes would compile anew.
bytecode: .venv/developing
	$(BIN)/python -m compileall -q aggregator client_sdk

soak: bytecode
	PYTHONPATH=tests $(BIN)/python -m faults.soak $(ARGS)

bench: bytecode
	status=0; for name in sdk audit device_costs observing filter accuracy ingest gateway million sustained scaling helper proofs group_log at_rest jetstream tickets; do \
		echo "== $$name"; $(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

# Wheels and a git install, outside the checkout; the SDK alone, at the oldest versions that it allows; an upgrade from release 1.
check-install: .venv/developing
	PYTHON=$(BIN)/python sh tests/check_install.sh

# The pages on the commands and on Python, from the help texts and the docstrings.
reference: .venv/developing
	PYTHONPATH=tests $(BIN)/python -m reference_pages

# Code from the oldest supported protoc runs on every later protobuf. That one needs Python 3.11 or 3.12.
proto:
	$(PYTHON) -m venv build/protoc
	build/protoc/bin/pip install -q grpcio-tools==1.62.0 'setuptools<80'
	build/protoc/bin/python -m grpc_tools.protoc -Iproto --python_out=build --pyi_out=build proto/dpfilter/v1/*.proto
	cp build/dpfilter/v1/* $(GENERATED)/

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/developing: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ .venv/installed
