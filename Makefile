# Everything is installed into .venv. Rust, a C compiler and Python 3.11 or later must be there already.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint develop wheel bench chaos simulate clean

demo: $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python examples/price_options.py

test: develop lint
	scripts/install-test-packages
	scripts/slurm.sh install
	cargo test --workspace --exclude scaler-python --locked
	$(BIN)/pytest --numprocesses 2

lint: $(BIN)/pip
	cargo fmt --all --check
	PYO3_PYTHON=$(CURDIR)/$(BIN)/python cargo clippy --workspace --all-targets --locked -- --deny warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

develop: $(BIN)/pip
	$(BIN)/pip install --quiet --editable . --group test

wheel: $(BIN)/pip
	$(BIN)/pip wheel --no-deps --wheel-dir dist .

bench: develop
	cargo bench --package scaler-benches
	$(BIN)/python benches/shapes.py

chaos: develop
	$(BIN)/python tests/chaos.py

simulate:
	cargo run --release --package scaler-simulation -- 100000

clean:
	rm -rf .venv build dist target python/scaler/*.so

$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade 'pip>=25.1'
