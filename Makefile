PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Most of the tests' time goes to compiling, so what they compile is kept for the next run.
CACHE ?= $(CURDIR)/build/compiled
PYTEST = JAX_COMPILATION_CACHE_DIR="$(CACHE)" $(BIN)/python -m pytest -n 2

.PHONY: demo demo-paper test test-slow lint docs

demo: demo/scenario.toml
	$(BIN)/jaxepi forecast demo/scenario.toml --out demo/forecast
	$(BIN)/jaxepi plan demo/scenario.toml --out demo/plan
	$(BIN)/python examples/italy/one_page.py demo

# Copied once, so that `make demo` shows what a change to it does.
demo/scenario.toml: | $(VENV)/.has-fit
	$(BIN)/jaxepi init demo --example italy

demo-paper: $(VENV)/.has-fit
	$(BIN)/jaxepi plan examples/paper_testing.toml --out demo-paper

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow" --dist loadfile --no-loadscope-reorder $(ARGS)

# The quick tests check shapes as they run. Here that would add up to a third to the time.
test-slow: $(VENV)/.has-test
	JAXTYPING_DISABLE=1 $(PYTEST) -m slow --dist worksteal $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# The notebooks are run by whichever Python is first on the PATH.
docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed once and again when the dependencies change.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
