# Each target sets up what it needs in .venv.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest
# As the command sets it for itself: see cli/__init__.py.
export NUMPY_MADVISE_HUGEPAGE ?= 0
# The editable install links file by file, so it is redone when a folder gains or loses one.
FOLDERS := $(shell find src/braggdip flows tasks schemas -type d -not -name __pycache__)

.PHONY: demo test test-slow coverage site lint browser postgresql slurm docs kernels benchmark

demo: $(VENV)/installed
	$(BIN)/braggdip demo

test: lint browser
	$(BIN)/braggdip compile
	$(PYTEST) -q -n 2 -m "not slow"

# With a worker more than the cores, since many of these wait for a server.
test-slow: $(VENV)/installed-dev browser postgresql slurm
	$(BIN)/braggdip compile
	$(PYTEST) -q -n 3 -m slow

coverage: $(VENV)/installed-dev
	$(BIN)/coverage erase
	$(MAKE) test test-slow PYTEST="$(BIN)/coverage run -m pytest"
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p braggdip
	$(BIN)/lint-imports

# The pages and the NXDL file that are made from the code.
docs: $(VENV)/installed
	$(BIN)/python docs/generate.py

# Building it runs the tutorial.
site: $(VENV)/installed-dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/pages docs build/site
	@echo "Open build/site/index.html"

# The list that `braggdip compile` works through. Made twice, since a kernel that was just compiled
# as a part of another goes unnoticed.
kernels: $(VENV)/installed-dev
	$(BIN)/python tests/list_kernels.py > /dev/null
	$(BIN)/python tests/list_kernels.py > $(VENV)/kernels.jsonl
	cp $(VENV)/kernels.jsonl src/braggdip/pipeline/

benchmark: $(VENV)/installed-dev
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
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

# uv is much the quicker, but only pip follows a site's pip.conf.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --reinstall-package braggdip -e '$(1)' -c constraints.txt \
	|| $(BIN)/pip install --quiet --config-settings editable_mode=strict -e '$(1)' -c constraints.txt

$(VENV)/installed: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/uv
	$(call install,.)
	$(BIN)/python -m compileall -q build
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/uv
	$(call install,.[dev])
	$(BIN)/python -m compileall -q build
	touch $@ $(VENV)/installed
