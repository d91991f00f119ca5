PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: install demo test check-install bench bench-learning figure

install: .venv/installed

# Torch goes first and alone, so that a CPU build is kept wherever one is on offer.
.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "macgym needs Python 3.11 or later: make install PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) -c constraints.txt torch==2.13.0
	$(PIP) -c constraints.txt -e '.[dev]'
	@touch $@

demo: install
	$(BIN)/macgym solve near-far
	$(BIN)/macgym train near-far --agent ppo --steps 100000 --out runs/demo --force
	$(BIN)/macgym compare near-far --run runs/demo --out runs/demo-report

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

check-install: install
	bash .ci/check-install

bench: install
	$(BIN)/python -m benchmarks.speed

bench-learning: install
	$(BIN)/python -m benchmarks.learning

figure: install
	$(BIN)/python docs/overview.py
