PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What an install is made from. It compiles the kernels too.
INSTALLED := pyproject.toml requirements.lock hatch_build.py $(wildcard mirec/kernels/src/*)
INSTALL := $(BIN)/pip install --quiet --constraint requirements.lock

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-untimed lint chaos chaos-simulated chaos-real lock dev docs

run: $(VENV)/serving
	exec $(BIN)/mirec demo $(ARGS)

dev: $(VENV)/dev

# mypy uses one core, so lint runs beside the tests, but not beside those that run against the clock.
test: $(VENV)/dev
	$(MAKE) --jobs 2 lint test-untimed
	$(BIN)/pytest -n 2 -m "realtime and not long"

# Most tests spend their time waiting for real processes, so more run at once than there are cores.
# Files keep their order, since sorting them by their number of tests would leave the slowest for last.
test-untimed:
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m "not long and not realtime"

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# The simulated runs take one to two hours of CPU, and the others mostly wait, so the two overlap. The simulations yield
# the cores to the processes that run against the clock.
chaos: $(VENV)/dev
	$(MAKE) --jobs 2 --keep-going --output-sync chaos-simulated chaos-real

chaos-simulated:
	nice -n 19 $(BIN)/pytest -n 2 -m long --timeout 1800 tests/simulator

chaos-real:
	$(BIN)/pytest -n 2 -m long --timeout 1800 --ignore tests/simulator

docs: $(VENV)/dev
	$(BIN)/python docs/generate.py

# Names and versions only, so that the file works with any package index. torch keeps its version, which is
# changed by hand: the newest may have no CPU build at hand, and the CUDA one adds gigabytes.
lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --no-compile '.[dev]' "$$(grep '^torch==' requirements.lock)"
	build/lock/bin/pip list --format freeze --exclude mirec --exclude pip | sed 's/+.*//' > requirements.lock

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mirec needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/serving: $(INSTALLED) | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

# Compiling all of torch would double the time, and the tests import little of it.
$(VENV)/dev: $(INSTALLED) | $(BIN)/pip
	$(INSTALL) --no-compile --editable '.[dev]'
	@touch $@ $(VENV)/serving
