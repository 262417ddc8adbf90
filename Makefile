# `make demo` and `make test` each set up what they need in .venv.

PYTHON ?= python3
BIN := .venv/bin
# As the command sets it for itself: see cli/__init__.py.
export NUMPY_MADVISE_HUGEPAGE ?= 0
# The editable install links file by file, so it is redone when a folder gains or loses one.
FOLDERS := $(shell find src/braggdip flows tasks schemas -type d -not -name __pycache__)

.PHONY: demo test test-slow lint browser postgresql slurm docs kernels benchmark

demo: .venv/installed
	$(BIN)/braggdip demo

test: lint browser
	$(BIN)/braggdip compile
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "not slow"

# Kills and restarts, the longer runs of the service, the closed loop, PostgreSQL, Dask, SLURM,
# the demo, searches that must find nothing, and a hundred draws of the error bars.
test-slow: .venv/installed-dev browser postgresql slurm
	$(BIN)/pytest -q -n 2 --dist loadgroup -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p braggdip
	$(BIN)/lint-imports

# The pages and the NXDL file that are made from the code.
docs: .venv/installed
	$(BIN)/python docs/generate.py

# The list that `braggdip compile` works through. Made twice, since a kernel that was just compiled
# as a part of another goes unnoticed.
kernels: .venv/installed-dev
	$(BIN)/python tests/list_kernels.py > /dev/null
	$(BIN)/python tests/list_kernels.py > .venv/kernels.jsonl
	cp .venv/kernels.jsonl src/braggdip/pipeline/

benchmark: .venv/installed-dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/run.py

debian = { [ "$$(id -u)" = 0 ] && apt-get update -qq && apt-get install -y -qq $(1) >/dev/null; } \
	|| echo "$(1) is not installed, so its tests will be skipped."

browser:
	@command -v chromium >/dev/null || $(call debian,chromium)

postgresql:
	@command -v initdb >/dev/null || [ -d /usr/lib/postgresql ] || $(call debian,postgresql)

slurm:
	@[ -x /usr/sbin/slurmctld ] || $(call debian,--no-install-recommends slurmctld slurmd slurm-client)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

# uv is much the quicker, but only pip follows a site's pip.conf.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --reinstall-package braggdip -e '$(1)' $(PINS) \
	|| $(BIN)/pip install --quiet --config-settings editable_mode=strict -e '$(1)' $(PINS)
PINS = $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 12)))')

.venv/installed: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/uv
	$(call install,.)
	$(BIN)/python -m compileall -q build
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/uv
	$(call install,.[dev])
	$(BIN)/python -m compileall -q build
	touch $@ .venv/installed
