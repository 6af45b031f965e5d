# Needs Python 3.11 or later, make and a C compiler. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(shell find pqm router_agent -name '*.[ch]')

.PHONY: demo test lint bench dist clean

demo: .venv/.all
	$(BIN)/pqm-sim demo $(ARGS)

# Most of the slow tests wait on real processes, so they gain from more workers than cores.
test: .venv/.dev
	@.ci/system-packages test
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	@.ci/system-packages bench
	$(BIN)/python -m benchmarks $(ARGS)

dist: .venv/.dev
	$(BIN)/python -m build

clean:
	rm -rf .venv build dist *.egg-info
	find pqm router_agent -name '*.so' -delete

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pqm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.all .venv/.dev: .venv/.%: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing pqm[$*] into .venv"
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@# pip would compile on one core, the packages' tests too, and leave out pqm's own modules.
	@# Like pip, pass over a package's file that does not compile.
	@$(BIN)/python -m compileall -qq -j0 -x '/tests?/' .venv/lib pqm pqm_mqtt router_agent controller sim || true
	@touch $@ .venv/.all
