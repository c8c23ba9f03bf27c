# Each target sets up what it needs. To use another interpreter: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
# Further arguments for pytest, as in: make test ARGS=tests/mcp
ARGS ?=

BIN = $(VENV)/bin
# Tests, docs and notebooks solve the same few networks, so they share compiled programs.
CACHED = JAXTRAFFIC_PROGRAMS="$(abspath $(VENV))/programs" JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/compiled"
# The workers fill the cores, and BLAS's threads would spin while they wait for one.
ONE_THREAD = OPENBLAS_NUM_THREADS=1
# A worker that meets an entry which another is still writing warns, and compiles for itself.
PYTEST = $(CACHED) $(ONE_THREAD) $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder \
	-W "ignore:Error reading persistent compilation cache"

.PHONY: demo test quick lint api notebooks

demo: $(VENV)/has-package
	$(BIN)/jaxtraffic demo

test: $(VENV)/has-test
	$(PYTEST) $(ARGS)

quick: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --exclude "*.md" .
	$(BIN)/mypy

api: $(VENV)/has-package
	$(BIN)/python docs/make_api.py
	$(BIN)/python -m tests.surface

notebooks: $(VENV)/has-test
	$(CACHED) $(BIN)/python notebooks/refresh.py

$(VENV)/has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "jaxtraffic needs Python 3.11 or later. Name one, as in: make PYTHON=python3.11" >&2; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
