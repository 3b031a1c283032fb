# Each target installs what it needs into a virtual environment of its own making.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# The oldest supported transformers, the first of version 5, and the newest supported.
COMPAT_VERSIONS := 4.57 5.0 5.27
COMPAT_TESTS := tests/test_invariants.py tests/sizing tests/data tests/estimators/test_statistics.py tests/step/test_faults.py \
	tests/trainer/test_progress.py tests/trainer/test_resume.py tests/trainer/test_distributed.py

.PHONY: demo test test-compat quality style examples benchmarks
.PRECIOUS: $(VENV)/.installed-% .venv-transformers-%/.installed

demo: $(VENV)/.installed-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile

test-compat: $(COMPAT_VERSIONS:%=test-compat-%)

test-compat-%: .venv-transformers-%/.installed
	.venv-transformers-$*/bin/python -m pytest -q -n 2 --dist loadfile $(COMPAT_TESTS) \
		-k "not torchrun and not killed"

quality: $(VENV)/.installed-quality
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

style: $(VENV)/.installed-quality
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

examples: $(VENV)/.installed-examples

benchmarks: $(VENV)/.installed-benchmarks
	$(BIN)/python benchmarks/step_cost.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# With the oldest supported torch, so that its bound is tested too.
.venv-transformers-%/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable ".[compat]" "transformers==$*.*" "torch==2.13.0"
	touch $@
