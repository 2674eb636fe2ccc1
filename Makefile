# Each target installs what it needs first: system packages, .venv and the C helper.
BIN := .venv/bin
SETUP := sh scripts/setup.sh

.PHONY: run pool test test-vm test-layers test-packages soak fuzz bench lint

run:  ## Serve, after running an example. Options: make run ARGS="--port 9000"
	@$(SETUP) $@
	@exec $(BIN)/python scripts/demo.py $(ARGS)

pool:  ## NATS, a gateway and two workers. Another port: make pool ARGS=9000
	@$(SETUP) $@
	@exec $(BIN)/python scripts/pool.py $(ARGS)

test:
	@$(SETUP) $@
	$(BIN)/pytest $(ARGS)

test-vm:  ## The containment tests on a kernel with cgroup v2 alone, under systemd
	@$(SETUP) $@
	bash tests/vm/run.sh $(ARGS)

test-layers:  ## Removes each layer of isolation from a copy, and expects a test to fail
	@$(SETUP) $@
	$(BIN)/python -m tests.layers $(ARGS)

test-packages:  ## Installs the last commit as a wheel, an sdist and from git, on Python 3.11 and 3.13
	@$(SETUP) $@
	$(BIN)/pytest tests/packaging/checks.py $(ARGS)

soak:  ## 50,000 jobs and 100 kills, in some twenty minutes
	@$(SETUP) $@
	$(BIN)/python -m tests.soak $(ARGS)

fuzz:  ## Each of our parsers for a minute. ARGS="SECONDS TARGET..." chooses otherwise
	@$(SETUP) $@
	$(BIN)/python -m tests.fuzz $(ARGS)

bench:
	@$(SETUP) $@
	$(BIN)/python -m tests.benchmarks $(ARGS)

lint:
	@$(SETUP) $@
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
