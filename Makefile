# Each target makes its own environment, so a fresh machine needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The invariants with every option at once: one fit that passes through nearly all the package.
ALL_OPTIONS := tests/test_invariants.py -k "errors and drift and variables"

.PHONY: demo test test-all test-pymc oldest conda-cholmod lint docs pictures notebooks benchmarks studies

demo: $(VENV)/.demo
	$(BIN)/python -m models.demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# The slow tests of the layers that call PyMC, which are those that differ between its versions.
test-pymc: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow tests/pymc_layer tests/fitting tests/families
	$(BIN)/python -m pytest -q $(ALL_OPTIONS)

# The quick tests with each dependency at its lower bound, which takes Python 3.11.
oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[^" ]+>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' >.venv-oldest/bounds
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds \
		--editable ".[studies]" pytest pytest-xdist hypothesis
	.venv-oldest/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow"
	.venv-oldest/bin/python -m pytest -q $(ALL_OPTIONS)

# The CHOLMOD solver under scikit-sparse 0.5, which conda-forge has built. It takes micromamba.
conda-cholmod:
	micromamba create --yes --quiet --prefix ./.venv-conda --override-channels --channel conda-forge \
		python=3.12 pip 'scikit-sparse>=0.5'
	.venv-conda/bin/python -m pip install --quiet --editable . pytest hypothesis
	FSBGL_REQUIRE_CHOLMOD=1 .venv-conda/bin/python -m pytest -q tests/small_scale/test_cholmod.py

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is at build/docs/index.html"

pictures: $(VENV)/.demo
	$(BIN)/python docs/draw.py
	$(BIN)/python -m models.demo --picture docs/demo.png

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

benchmarks: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

studies: $(VENV)/.studies
	@echo "Run a study with $(BIN)/python -m models.NAME --help"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# $(VENV)/.NAME records that the extra NAME is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
