# Rust, a C compiler and Python 3.11 or later must be there already. All else is installed into .venv, with an
# optimized build, or for the tests into .venv-test, with a build that is quick to make and keeps its assertions.
PYTHON ?= python3
BIN := .venv/bin
TEST := .venv-test/bin

.PHONY: demo test lint develop wheel bench chaos simulate clean

demo: $(BIN)/pip
	$(BIN)/pip install --quiet .
	$(BIN)/python examples/price_options.py

test: $(TEST)/pip
	scripts/install-test-packages
	scripts/slurm.sh install
	SETUPTOOLS_RUST_CARGO_PROFILE=dev $(TEST)/pip install --quiet . --group test
	$(MAKE) lint
	cargo test --workspace --exclude scaler-python --locked
	$(TEST)/pytest --numprocesses 3 --dist worksteal
	$(TEST)/python scripts/test-every-python

lint: $(TEST)/pip
	$(TEST)/pip install --quiet --group test
	cargo fmt --all --check
	PYO3_PYTHON=$(CURDIR)/$(TEST)/python cargo clippy --workspace --all-targets --locked -- --deny warnings
	$(TEST)/ruff format --check
	$(TEST)/ruff check
	$(TEST)/mypy

develop: $(BIN)/pip
	$(BIN)/pip install --quiet --editable . --group test --group bench

wheel: $(BIN)/pip
	$(BIN)/pip wheel --no-deps --wheel-dir dist .

bench: develop
	cargo bench --package scaler-benches
	for name in shapes durable apps ingress environments integrations; do $(BIN)/python benches/$$name.py || exit; done

chaos: develop
	$(BIN)/python tests/chaos.py

simulate:
	cargo run --release --package scaler-simulation -- 100000

clean:
	rm -rf .venv .venv-test .venv-conda-* build dist target python/scaler/*.so

%/bin/pip:
	$(PYTHON) -m venv $*
	$@ install --quiet --upgrade 'pip>=25.1'
