# Each target installs what it needs into .venv. Nothing else on the machine is touched but ~/.cache.

VENV ?= .venv
BIN := $(VENV)/bin
OUT ?= out/demo
# The tests of one file share their runs and nodes, so a file stays with one worker.
WORKERS ?= --numprocesses auto --maxprocesses 4 --dist loadfile

# The first Python that the ROS 2 wheels support. Give PYTHON=... to choose.
SUPPORTED := import sys; sys.exit(sys.version_info[:2] not in ((3, 11), (3, 12)))
PYTHON ?= $(shell for name in python3 python3.12 python3.11; do $$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done)

JAZZY := $(VENV)-jazzy
PYTHON_312 ?= $(shell for name in python3.12 $${PYENV_ROOT:-~/.pyenv}/versions/3.12*/bin/python; do $$name -c '' 2>/dev/null && echo $$name && break; done)

# A sourced ROS 2 is used as it is, with the NumPy that its cv_bridge was built for. Otherwise ROS 2 comes from wheels.
ifdef ROS_DISTRO
VENV_FLAGS := --system-site-packages
RUNTIME := -e . 'numpy<2'
else
RUNTIME := -e '.[ros]'
endif

.PHONY: demo test test-jazzy lint install docs format clean

demo: install
	rm -rf $(OUT)/flight
	$(BIN)/plumb-vio simulate $(OUT)/flight --duration 12
	$(BIN)/plumb-vio replay $(OUT)/flight --out $(OUT)

test: lint
	$(BIN)/python -m pytest $(WORKERS) $(PYTEST_FLAGS)
	$(if $(PYTEST_FLAGS),,@$(MAKE) --no-print-directory test-jazzy)

# The nodes again on Jazzy's wheels, with its Python and NumPy.
test-jazzy:
ifdef ROS_DISTRO
	@echo "Not testing on the Jazzy wheels: ROS 2 $(ROS_DISTRO) is sourced, and was tested instead."
else
	@test -n "$(PYTHON_312)" || echo "Not testing on the Jazzy wheels: they need Python 3.12. Give PYTHON_312=/path/to/python."
	$(if $(PYTHON_312),@$(MAKE) --no-print-directory $(JAZZY)/.runtime)
	$(if $(PYTHON_312),$(JAZZY)/bin/python -m pytest test/nodes/test_node_messages.py test/nodes/test_live.py -k 'not killed')
endif

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.runtime

docs: install
	$(BIN)/python -m plumb_vio.settings.reference > docs/settings.md

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

clean:
	rm -rf $(VENV) $(JAZZY) out build dist src/*.egg-info .*_cache

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Plumb VIO needs Python 3.11 or 3.12. Install one, or give PYTHON=/path/to/python."; exit 2; }
	$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	touch $(VENV)/COLCON_IGNORE

$(VENV)/.runtime: setup.py | $(BIN)/pip
	@echo "Installing the dependencies, which takes a minute or two."
	$(BIN)/pip install --quiet --disable-pip-version-check $(RUNTIME)
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(BIN)/pip install --quiet --disable-pip-version-check $(RUNTIME) -e '.[dev]'
	touch $@

$(JAZZY)/.runtime: setup.py
	$(PYTHON_312) -m venv $(JAZZY)
	touch $(JAZZY)/COLCON_IGNORE
	$(JAZZY)/bin/pip install --quiet --disable-pip-version-check -e '.[jazzy]' pytest
	touch $@
