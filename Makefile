PYTHON ?= python3
VENV ?= .venv
JAX ?= jax
WORKERS ?= 2
BIN = $(VENV)/bin

.PHONY: demo test slow quick lint docs soak bench gpu

demo: $(VENV)/installed
	$(BIN)/python examples/textile.py

test: $(VENV)/installed
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal -m "not slow" $(TESTS)

slow: $(VENV)/installed
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal -m slow $(TESTS)

quick: lint
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal -m quick

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict

soak: $(VENV)/installed
	$(BIN)/python tests/soak.py

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed
	$(BIN)/python -m pip install --quiet -e ".[bench]"
	$(BIN)/python benchmarks/run.py $(SECTIONS)

# With whichever JAX is already installed, since that is the one that knows the device.
gpu:
	PYTHONPATH=. $(if $(wildcard $(VENV)/installed),$(BIN)/python,$(PYTHON)) benchmarks/gpu.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e ".[test,lint,docs]" "$(JAX)"
	touch $@
