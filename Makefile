# Each target sets up its virtual environment by itself.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
GNUPG_2_4 := $(CURDIR)/build/gnupg-2.4
GNUPG_TESTS := tests/ryde/test_wire_format.py tests/openpgp/test_guarantees.py tests/openpgp/test_gnupg.py
# The package is built for Debian's own Python, whatever PYTHON is.
BUILD_DEB := /usr/bin/python3 -I packaging/build_deb.py
DEB_COMPRESSION ?= zstd
# Tests often wait for a server, so one worker more than there are cores.
WORKERS ?= $(shell expr $$(nproc) + 1)
# An installed package has its bytecode. Without it, every process that a test starts would compile its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test interop lowest soak bench lint deb deb-lock deb-trial clean

demo: .venv/.installed
	$(BIN)/rdexfer demo

test: .venv/.installed-dev
	tests/install-tools
	$(BIN)/pytest -n $(WORKERS) --dist worksteal $(PYTEST_ARGS)

# The part of the matrix of real peers that is too slow for `make test`. Its network namespaces need root.
# Then the tests of the GnuPG engine run again, on GnuPG 2.4.
interop: .venv/.installed-dev
	tests/install-tools --all
	tests/install-gnupg-2.4 $(GNUPG_2_4)
	$(BIN)/pytest -n $(WORKERS) --dist worksteal -m interop $(PYTEST_ARGS)
	if [ -e $(GNUPG_2_4)/bin/gpgconf.ctl ]; then \
		PATH="$(GNUPG_2_4)/bin:$$PATH" $(BIN)/pytest -n $(WORKERS) -k 'not pysequoia' $(GNUPG_TESTS); \
	fi

# The demo on the lowest versions that pyproject.toml allows, in a new environment beside .venv.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt '.[postgres,rfc9580,s3]'
	$(LOWEST)/bin/rdexfer demo

# RDEXFER_SEED and RDEXFER_FAULTS in the environment set the seed and the number of effective faults.
soak: .venv/.installed-dev
	tests/install-tools
	$(BIN)/python -m tests.faults.soak

bench: .venv/.installed-dev
	tests/install-tools --all
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# See docs/package.md.
deb:
	$(BUILD_DEB) --compression $(DEB_COMPRESSION)

deb-lock:
	$(BUILD_DEB) --lock

# Installs, upgrades and removes the package in a booted Debian tree. It needs root.
deb-trial: deb
	packaging/trial dist/rdexfer_*.deb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rdexfer needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[rfc9580]'
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

clean:
	rm -rf .venv build dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache
