# Each target makes the virtual environment that it needs. PYTHON chooses the interpreter (3.11 or later).
# By default it is the newest on the PATH or in pyenv that can make one: a newer Python gets a faster JAX.
PYTHONS = python3 $(shell seq -f python3.%g 11 20) $(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.*/bin/python3)
RANK = import ensurepip, sys; v = sys.version_info; v.releaselevel == "final" and print(v.minor, sys.executable)
PYTHON ?= $(or $(shell for p in $(PYTHONS); do $$p -c '$(RANK)'; done 2>/dev/null | sort -n | tail -1 | cut -d' ' -f2-),python3)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadgroup

.PHONY: demo test test-slow test-optimised test-exhaustive lint docs bench tables gpu-check

# Two papers' results, with the optimum at the origin; then the default, with the optimum moved.
demo: $(VENV)/.demo
	$(BIN)/jaxmonkey run --method maga --problem rastrigin --dim 10000 --runs 4 --target 1e-4 --max-evals 5e4
	$(BIN)/jaxmonkey run --method ma --set pivot=origin --set climb_steps=30 --set step_length=1e-6 \
		--set eyesight=1 --problem rastrigin --dim 10000 --max-iters 60
	$(BIN)/jaxmonkey run --set gradients=true --problem rastrigin --dim 10000 --shift 1 --target 1e-4 --max-evals 1e4

test: $(VENV)/.test
	$(PYTEST) -m 'not slow and not exhaustive'

test-slow: $(VENV)/.test
	$(PYTEST) -m 'slow and not exhaustive'

# The other tests turn XLA's optimiser off, to compile sooner. These run the code that users get.
test-optimised: $(VENV)/.test
	XLA_FLAGS= $(PYTEST) tests/test_contract.py -k '(auto or maga) and (counted_calls or never_win_or)'

test-exhaustive: $(VENV)/.test
	$(PYTEST) -m exhaustive

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A warning or a broken link fails. Ruff, on the PATH, formats the signatures.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# mealpy pins a NumPy too old for JAX, but runs on the new one. NIST names a folder of NIST's certified fits.
BENCHMARKS := speed scaling layouts callers_vmap width grouped least_squares error_bars choices fronts nsga2 \
	learning learning_with_gradients generation control cross_check cmaes_check de_check audit shifted_scaling
SCORECARD := $(BIN)/python -m benchmarks.scorecard
bench: $(VENV)/.bench
	@test -d "$(NIST)" || (echo "Name the folder of NIST's .dat files: make bench NIST=FOLDER"; exit 1)
	$(BIN)/python -m pip install -q --no-deps mealpy
	$(MAKE) gpu-check METHODS="auto ma maga smo kh makha gea pgpe --store gpu-check"
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done
	set -e; for paper in ma maga smo makha gea; do $(BIN)/python -m benchmarks.reproductions $$paper; done
	$(SCORECARD) --peers --only "CEC 2011" --store peers-cec2011
	$(SCORECARD) --peers --only NIST --nist "$(abspath $(NIST))" --store peers-nist
	$(SCORECARD) --nist "$(abspath $(NIST))" --store scorecard
	$(MAKE) tables

tables: $(VENV)/.test
	$(BIN)/python -m benchmarks.manual

# The CUDA compiler is 4 GB, so it has an environment of its own.
gpu-check:
	$(MAKE) VENV=.venv-cuda .venv-cuda/.cuda
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.gpu_check --bits 32 $(METHODS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	@touch $@
