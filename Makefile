# Needs only Python 3.11 or later and make. Everything is installed into .venv.
PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
OLDEST := build/oldest
SLOWER := 30%

.PHONY: demo test test-oldest lint stress bench bench-compare bench-peers docs

demo: .venv/base.stamp  ## solve the four-reservoir cascade
	rm -rf build/demo
	$(BIN)/nnclib example cascade build/demo
	$(BIN)/nnclib solve build/demo

test: .venv/test.stamp  ## tests that need the reference data skip unless DATA is its folder
	$(PYTEST) --data=$(DATA)

# Each floor in pyproject.toml, such as numba>=0.60, becomes a pin. Those wheels need Python 3.11
# or 3.12. The kernels have a cache of their own, which would otherwise replace the usual one.
test-oldest:  ## the same tests, with the oldest NumPy, SciPy and Numba that are allowed
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --editable ".[test]" \
		$$(sed -n '/^dependencies = /{s/.*\[//;s/[]",]//g;s/>=/==/g;p;}' pyproject.toml)
	NUMBA_CACHE_DIR=$(CURDIR)/$(OLDEST)/kernels OPENBLAS_NUM_THREADS=1 \
		$(OLDEST)/bin/python -m pytest --data=$(DATA)

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

stress: .venv/test.stamp  ## 25,000 random problems, then all tests with bounds checking on
	$(PYTEST) tests/solvers/test_disguises.py --problems=20000
	$(PYTEST) tests/solvers/test_random.py --problems=5000
	NUMBA_BOUNDSCHECK=1 $(PYTEST) --data=$(DATA)

bench: .venv/test.stamp  ## time the blocks and solvers, and save the run
	$(PYTEST) benchmarks --data=$(DATA) --benchmark-autosave --benchmark-max-time=0.3

bench-compare: .venv/test.stamp  ## fail if anything is SLOWER than in the last saved run
	@ls .benchmarks/*/*.json >/dev/null 2>&1 || { echo "No saved run: make bench first."; exit 1; }
	$(PYTEST) benchmarks --data=$(DATA) --benchmark-compare --benchmark-compare-fail=min:$(SLOWER) --benchmark-max-time=0.3

bench-peers: .venv/peers.stamp  ## rewrite docs/benchmarks.md and its plot
	$(BIN)/python -m benchmarks.peers --data=$(DATA)

docs: .venv/base.stamp  ## rewrite docs/api.md from the docstrings
	$(BIN)/python docs/api.py > docs/api.md

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
