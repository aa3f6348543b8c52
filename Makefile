PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_OPTIONS ?= -n 2 --dist loadfile -q
PYTEST := $(BIN)/pytest $(PYTEST_OPTIONS)

.PHONY: demo test test-all test-oldest docs lint install

demo: install
	$(BIN)/python experiments/demo.py

test: lint
	$(PYTEST) -m "not slow"

test-all: lint
	$(PYTEST)

# The tests with every dependency at its floor in pyproject.toml, in an environment of their own.
test-oldest: $(VENV)-oldest/.dev
	$(VENV)-oldest/bin/pytest $(PYTEST_OPTIONS) -m "not slow"

# The manual, the tutorials and the reference as a site. Any warning, such as a broken link, fails the build.
docs: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -d build/doctrees $(DOCS_OPTIONS) docs build/site
	@echo "Open build/site/index.html"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.docs: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)-oldest/.dev: pyproject.toml
	$(PYTHON) -m venv $(@D)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml > $(@D)/floors.txt
	$(@D)/bin/pip install -q --no-compile -c $(@D)/floors.txt -e ".[dev]"
	touch $@
