# Needs Python 3.11 or later, make and a C compiler. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(shell find pqm router_agent -name '*.[ch]')

# What `make packages` builds for. Debian 12 has Python 3.11, Ubuntu 24.04 3.12, and Debian 13 3.13.
PROCESSORS ?= x86_64 aarch64
DEB_PYTHON ?= 3.11

.PHONY: demo test test-lowest test-kernel lint bench dist packages check-packages clean

demo: .venv/.all
	$(BIN)/pqm-sim demo $(ARGS)

# Most of the slow tests wait on real processes, so they gain from more workers than cores.
test: .venv/.dev
	@.ci/system-packages test
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# The same tests, in an environment that has each dependency at its lowest declared version.
test-lowest: build/lowest/.ready
	@.ci/system-packages test
	build/lowest/bin/pytest -n 4 --dist worksteal $(ARGS)

# VLANs, bonds, tunnels and the like, on Debian's own kernel in QEMU. It takes minutes.
test-kernel: KERNEL_PYTEST := -v -p no:cacheprovider -p pytest_timeout
test-kernel: .venv/.dev
	@.ci/system-packages test-kernel
	$(BIN)/python -m compileall -qq pqm pqm_mqtt router_agent controller sim
	$(BIN)/python tests/kernel/boot.py $(BIN)/pytest $(KERNEL_PYTEST) tests/kernel $(ARGS)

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

packages: export PATH := $(CURDIR)/build/tools/bin:$(PATH)
packages: build/tools/.ready
	@.ci/system-packages packages $(PROCESSORS)
	rm -rf dist
	uv build --quiet --python build/tools --sdist --no-create-gitignore
	for processor in $(PROCESSORS); do \
	  packaging/build-wheel dist/*.tar.gz $$processor && \
	  packaging/build-deb dist/*_$$processor.whl agent $(DEB_PYTHON) && \
	  packaging/build-deb dist/*_$$processor.whl controller $(DEB_PYTHON) || exit; \
	done
	@ls -sh1 dist

# As root, after `make packages`.
check-packages:
	@.ci/system-packages check-packages
	packaging/check

clean:
	rm -rf .venv build dist *.egg-info
	find pqm router_agent -name '*.so' -delete

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pqm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

build/tools/.ready: packaging/tools.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --no-compile --requirement $<
	@touch $@

build/lowest/.ready: $(BUILD_INPUTS) build/tools/.ready
	$(PYTHON) -m venv --clear --without-pip $(@D)
	$(PYTHON) packaging/lowest.py >$(@D)/constraints.txt
	build/tools/bin/uv pip install --quiet --python $(@D) --constraint $(@D)/constraints.txt --editable '.[test]'
	@touch $@

.venv/.all .venv/.dev: .venv/.%: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing pqm[$*] into .venv"
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@# pip would compile on one core, the packages' tests too, and leave out pqm's own modules.
	@# Like pip, pass over a package's file that does not compile.
	@$(BIN)/python -m compileall -qq -j0 -x '/tests?/' .venv/lib pqm pqm_mqtt router_agent controller sim || true
	@touch $@ .venv/.all
