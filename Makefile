PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := install --quiet --no-compile --disable-pip-version-check
# Installs into the environment $(1). If UV names a uv, that does it, several times faster than pip.
install_in = $(if $(UV),$(UV) pip install --quiet --python $(1)/bin/python,$(1)/bin/pip $(INSTALL))
# The older stacks, each pinned in .ci/NAME.txt.
STACKS := pypsa-eur pypsa-de oldest
# The tests that an older stack runs. PyPSA-Eur's has most users, and gets slow ones too.
CORE ?= core and not slow
test-pypsa-eur: CORE = core and (ci or not slow)
# Of `make crosscheck`: how many studies, and how many at a time. OPTIONS goes to it too.
STUDIES ?= 200
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)

.DEFAULT_GOAL := demo
.PHONY: demo demo-wheel test test-slow test-ci lint docs dist benchmark crosscheck $(STACKS:%=test-%)

demo: $(VENV)/installed
	$(BIN)/pypsa-learning demo

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-ci: $(VENV)/installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and ci and not core"

$(STACKS:%=test-%): test-%: $(VENV)/%/installed
	PYTHONPATH="$(CURDIR)" $(VENV)/$*/bin/pypsa-learning demo
	PYTHONPATH="$(CURDIR)" $(VENV)/$*/bin/pytest -q -m "$(CORE)" -p no:cacheprovider

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

dist: $(VENV)/installed-dev
	rm -rf dist
	$(BIN)/python -m build --quiet
	$(BIN)/twine check --strict dist/*

demo-wheel: dist
	$(BIN)/pip $(INSTALL) --no-deps --upgrade --target $(VENV)/wheel dist/*.whl
	cd $(VENV)/wheel && PYTHONPATH=. bin/pypsa-learning demo

benchmark: $(VENV)/installed
	$(BIN)/python benchmarks/run.py

crosscheck: $(VENV)/installed-test
	PYTHONPATH=tests $(BIN)/python -m crosscheck $(STUDIES) --jobs $(JOBS) $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable ".[hipo]"
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable ".[hipo,test]"
	touch $@ $(VENV)/installed

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(call install_in,$(VENV)) --editable ".[dev]"
	touch $@ $(VENV)/installed $(VENV)/installed-test

# We join an environment as a user would. Without an index, the last pip fails if that moved a pin.
$(STACKS:%=$(VENV)/%/installed): $(VENV)/%/installed: .ci/%.txt pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(call install_in,$(@D)) --requirement $<
	$(@D)/bin/pip $(INSTALL) "pypsa_learning[core-test] @ git+file://localhost$(CURDIR)"
	$(@D)/bin/pip $(INSTALL) --no-index --no-deps --requirement $<
	touch $@
