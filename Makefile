# Each target installs what it needs into .venv. Nothing else on the machine is touched but ~/.cache.

VENV ?= .venv
BIN := $(VENV)/bin
OUT ?= out/demo
PIP_INSTALL := install --quiet --disable-pip-version-check

# A sourced ROS 2 brings pytest plugins that stop today's pytest from starting, so only those that we name are loaded.
export PYTEST_DISABLE_PLUGIN_AUTOLOAD := 1
# The tests of one file share their runs and nodes, so a file stays with one worker.
WORKERS ?= -p xdist --numprocesses auto --maxprocesses 4 --dist loadfile

# $(call first_python,NAMES,CODE) is the first of these Pythons that runs the code without an error.
first_python = $(shell for name in $(1); do $$name -c '$(2)' 2>/dev/null && echo $$name && break; done)
python_of = $(call first_python,python$(1) $${PYENV_ROOT:-~/.pyenv}/versions/$(1).*/bin/python,)
IS_SUPPORTED := import sys; assert sys.version_info >= (3, 10)
HAS_ROS_WHEELS := import platform, sys; assert platform.machine() == "x86_64" and 11 <= sys.version_info[1] <= 12

ifdef ROS_DISTRO
# A sourced ROS 2 is used as it is, with its own Python and the NumPy that its cv_bridge was built for.
PYTHON ?= $(call first_python,/usr/bin/python3 python3,$(IS_SUPPORTED); import rclpy)
NO_PYTHON := No Python from 3.10 on can import the rclpy of ROS 2 $(ROS_DISTRO). Source Humble or later
VENV_FLAGS := --system-site-packages
RUNTIME := -e . 'numpy<2'
HAS_ROS := yes
else
# Otherwise ROS 2 comes from wheels. Where there are none, all is installed but the nodes.
PYTHON ?= $(or $(call first_python,python3 python3.12 python3.11,$(HAS_ROS_WHEELS)),$(call first_python,python3,$(IS_SUPPORTED)))
NO_PYTHON := Plumb VIO needs Python 3.10 or later. Install one
HAS_ROS = $(call first_python,$(BIN)/python,$(HAS_ROS_WHEELS))
RUNTIME = -e '.$(if $(HAS_ROS),[ros])'
endif

JAZZY := $(VENV)-jazzy
HUMBLE := $(VENV)-humble
PYTHON_312 ?= $(call python_of,3.12)
PYTHON_310 ?= $(call python_of,3.10)

.PHONY: demo test test-jazzy test-humble lint install docs format clean suits-ros

demo: install
	rm -rf $(OUT)/flight
	$(BIN)/plumb-vio simulate $(OUT)/flight --duration 12
	$(BIN)/plumb-vio $(if $(HAS_ROS),replay,run) $(OUT)/flight --out $(OUT)

test: lint
	$(BIN)/python -m pytest $(WORKERS) $(PYTEST_FLAGS)
	$(if $(PYTEST_FLAGS),,@$(MAKE) --no-print-directory --jobs 2 --output-sync=target test-jazzy test-humble)

# The nodes again on Jazzy's wheels, with its Python, over Ubuntu 24.04's packages.
test-jazzy:
ifdef ROS_DISTRO
	@echo "Not testing on the Jazzy wheels: ROS 2 $(ROS_DISTRO) is sourced, and was tested instead."
else
	@test -n "$(PYTHON_312)" || echo "Not testing on the Jazzy wheels: they need Python 3.12. Give PYTHON_312=/path/to/python."
	$(if $(PYTHON_312),@$(MAKE) --no-print-directory $(JAZZY)/.runtime)
	$(if $(PYTHON_312),$(JAZZY)/bin/python -m pytest test/nodes/test_node_messages.py test/nodes/test_live.py -k 'not killed')
endif

# The estimator again on Humble's Python and GTSAM 4.2, over Ubuntu 22.04's packages. The kernels must be compiled anew
# for it anyway, so this is also where they run with bounds checks, and with the little optimization that compiles fastest.
HUMBLE_TESTS = $(wildcard $(foreach name,every_mode factors marginalization,test/test_$(name).py test/*/test_$(name).py))
test-humble:
ifdef ROS_DISTRO
	@echo "Not testing on Humble's Python: ROS 2 $(ROS_DISTRO) is sourced, and was tested instead."
else
	@test -n "$(PYTHON_310)" || echo "Not testing on Humble's Python, which is 3.10. Give PYTHON_310=/path/to/python."
	$(if $(PYTHON_310),@$(MAKE) --no-print-directory $(HUMBLE)/.runtime)
	$(if $(PYTHON_310),NUMBA_BOUNDSCHECK=1 NUMBA_OPT=1 $(HUMBLE)/bin/python -m pytest $(HUMBLE_TESTS))
endif

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@if $(BIN)/python -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then $(BIN)/lint-imports; \
	else echo "Not checking the import rules, which needs Python 3.11."; fi

install: $(VENV)/.runtime
	$(BIN)/plumb-vio compile

docs: $(VENV)/.runtime
	$(BIN)/python -m plumb_vio.settings.reference > docs/settings.md

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

clean:
	rm -rf $(VENV) $(JAZZY) $(HUMBLE) $(VENV)-ubuntu-* out build dist src/*.egg-info .*_cache

suits-ros:
ifdef ROS_DISTRO
	@! grep -qs 'include-system-site-packages = false' $(VENV)/pyvenv.cfg || \
	{ echo "$(VENV) was made before ROS 2 was sourced, and cannot use it. Remove it with: rm -r $(VENV)"; exit 2; }
endif

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "$(NO_PYTHON), or give PYTHON=/path/to/python."; exit 2; }
	$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	$(BIN)/pip $(PIP_INSTALL) 'pip>=23'
	touch $(VENV)/COLCON_IGNORE

$(VENV)/.runtime: setup.py | suits-ros $(BIN)/pip
	@echo "Installing the dependencies, which takes a minute or two."
	$(BIN)/pip $(PIP_INSTALL) --no-warn-conflicts $(RUNTIME)
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(BIN)/pip $(PIP_INSTALL) --no-warn-conflicts $(RUNTIME) -e '.[dev]'
	touch $@

# $(call over_ubuntu,PYTHON,RELEASE) makes the target's environment, with that release's packages behind its own.
define over_ubuntu
	rm -rf $(@D) $(VENV)-ubuntu-$(2)
	$(1) -m venv $(@D)
	$(@D)/bin/pip $(PIP_INSTALL) --no-compile --no-deps --only-binary :all: --target $(VENV)-ubuntu-$(2) -r .ci/ubuntu-$(2).txt
	cd $(@D)/lib/python*/site-packages && echo $(abspath $(VENV)-ubuntu-$(2)) > ubuntu.pth
	touch $(@D)/COLCON_IGNORE $(VENV)-ubuntu-$(2)/COLCON_IGNORE
endef

$(JAZZY)/.runtime: setup.py .ci/ubuntu-24.04.txt
	$(call over_ubuntu,$(PYTHON_312),24.04)
	$(JAZZY)/bin/pip $(PIP_INSTALL) --no-warn-conflicts -e '.[jazzy]' 'pytest>=8'
	touch $@

$(HUMBLE)/.runtime: setup.py .ci/ubuntu-22.04.txt
	$(call over_ubuntu,$(PYTHON_310),22.04)
	$(HUMBLE)/bin/pip $(PIP_INSTALL) --no-warn-conflicts -e . 'pytest>=8'
	touch $@
