PYTHON ?= python3
VENV ?= .venv
# Further arguments, as in `make test ARGS="-k kafka"`.
ARGS ?=

BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps
# Tests start hundreds of processes, and each would compile the packages again where Python is
# told not to keep bytecode.
COMPILE_AHEAD = $(BIN)/python -m compileall -q policy fogwire broker loadgen fogsim fogcli
PYTEST = $(COMPILE_AHEAD) && OMP_NUM_THREADS=1 $(BIN)/pytest -n logical --maxprocesses 4 --dist loadgroup -ra
COMPILE = $(BIN)/uv pip compile --quiet --universal --generate-hashes --python-version 3.11 \
	--custom-compile-command "make lock" $(ARGS)

.PHONY: help install dev demo quick test soak cluster lint bench lock

help:
	@echo "make demo     install into $(VENV), and run a live fleet for about 20 seconds"
	@echo "make install  only install: the command is $(BIN)/fogbroker"
	@echo "make quick    run the tests that need no outside server, in about a minute"
	@echo "make test     run the tests; one that lacks its server says what to install"
	@echo "make soak     run the long tests: kills, slow servers, the simulation and fuzzing"
	@echo "make cluster  run the Kubernetes guide on a real node, under QEMU or on a cluster you name"
	@echo "make lint     check style, types and the direction of imports"
	@echo "make bench    run the benchmarks"
	@echo "make lock     bring requirements/ up to date with pyproject.toml"

install: $(VENV)/.installed

dev: $(VENV)/.installed-dev

demo: install
	@$(BIN)/fogbroker demo $(if $(filter live paper factory,$(ARGS)),,live) $(ARGS)

quick: dev
	$(PYTEST) -m "not server and not slow" --ignore tests/deploy --ignore tests/cluster $(ARGS)

test: dev
	$(PYTEST) $(ARGS)

# One test at a time: several start Java servers, and some check how soon a fault is noticed.
soak: dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --soak -m soak -ra $(ARGS)

# Each step builds on the one before it, so the first failure ends the run.
cluster: dev
	OMP_NUM_THREADS=1 $(BIN)/pytest tests/cluster/with_pods --with-pods --exitfirst --verbose -ra $(ARGS)

lint: dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: dev
	$(BIN)/python -m benchmarks $(ARGS)

lock: | $(BIN)/pip
	$(PIP) uv
	$(COMPILE) pyproject.toml -o requirements/runtime.txt
	$(COMPILE) requirements/build.in -c requirements/runtime.txt -o requirements/build.txt
	$(COMPILE) pyproject.toml --extra dev -c requirements/runtime.txt -c requirements/build.txt \
		-o requirements/dev.txt

$(BIN)/pip:
	@sh requirements/create-venv.sh "$(PYTHON)" "$(VENV)"

$(VENV)/.installed: pyproject.toml requirements/build.txt requirements/runtime.txt | $(BIN)/pip
	@echo "Installing fogbroker into $(VENV). This takes about a minute, once." >&2
	@$(PIP) --require-hashes -r requirements/build.txt -r requirements/runtime.txt
	@$(PIP) --no-build-isolation --editable .
	@touch $@

$(VENV)/.installed-dev: requirements/dev.txt $(VENV)/.installed
	@echo "Installing the test tools into $(VENV)." >&2
	@$(PIP) --require-hashes -r requirements/dev.txt
	@touch $@
