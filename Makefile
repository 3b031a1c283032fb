# Each target installs what it needs into a virtual environment of its own making.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# The floors of all three dependencies, and the first transformers of version 5. `make test` has the newest.
COMPAT_floor := "torch==2.6.*" "transformers==4.57.*" "accelerate==1.3.*"
COMPAT_5.0 := "torch==2.13.0" "transformers==5.0.*"
COMPAT_TESTS_5.0 := tests/test_readme.py tests/utils tests/test_invariants.py tests/test_own_code.py tests/frameworks \
	tests/test_default_invariants.py tests/trainer/test_progress.py \
	tests/trainer/test_resume.py
COMPAT_TESTS_floor := $(COMPAT_TESTS_5.0) tests/sizing tests/data tests/estimators/test_statistics.py \
	tests/step/test_faults.py tests/trainer/test_distributed.py

# Each framework gets the versions that it asks for, and borrows torch and the rest from `.venv`.
FRAMEWORK_llamafactory := llamafactory==0.9.5 transformers==5.6.0 "accelerate==1.11.*" "peft==0.18.*" "trl==0.24.*" \
	"datasets==4.0.*" "tokenizers==0.22.*" "huggingface-hub<2" "dill<0.3.9" "multiprocess<0.70.17" "fsspec<=2025.3.0" \
	"antlr4-python3-runtime==4.9.*" "kernels==0.12.*" omegaconf "torchdata==0.11.*" torchaudio av
FRAMEWORK_swift := ms-swift==4.6.0 "transformers==5.19.*" "peft==0.20.*" "trl==0.29.*" "datasets==4.8.4" \
	"modelscope==1.34.*" addict binpacking dacite json-repair
FRAMEWORK_setfit := setfit==1.2.0 evaluate
FRAMEWORK_axolotl := axolotl==0.19.0 axolotl-contribs-lgpl==0.0.7 axolotl-contribs-mit==0.0.6 transformers==5.16.1 \
	accelerate==1.13.0 trl==1.9.0 peft==0.20.0 tokenizers==0.23.1 huggingface-hub==1.17.0 datasets==4.8.4 \
	"dill<0.4.2" "fsspec<=2026.2.0" "kernels==0.16.*" "kernels-data==0.16.*" numba llvmlite addict colorama \
	fire python-dotenv posthog backoff distro mistral-common pydantic-extra-types pycountry tiktoken nvidia-ml-py \
	optimum fastcore art

.PHONY: demo test test-long test-frameworks test-compat test-gpu quality style examples benchmarks
.PRECIOUS: $(VENV)/.installed-% .venv-compat-%/.installed .venv-framework-%/.installed

demo: $(VENV)/.installed-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m long

test-compat: test-compat-floor test-compat-5.0

# The oldest Trainer cannot itself resume an optimizer's state in several CPU processes, so tests of that are left out.
test-compat-%: .venv-compat-%/.installed
	.venv-compat-$*/bin/python -m pytest -q -n 2 --dist loadfile $(COMPAT_TESTS_$*) \
		-k "not torchrun and not killed and not another_number and not ends_the_job and not same_decisions"

test-frameworks: $(foreach name,llamafactory swift setfit axolotl,.venv-framework-$(name)/.installed)
	$(BIN)/pytest -q tests/frameworks/real_frameworks.py

# This one installs nothing, so that it runs in the environment that you train in.
test-gpu:
	@$(or $(wildcard $(BIN)/python),$(PYTHON)) benchmarks/gpu_report.py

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

$(VENV)/.installed-%: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# The pinned versions go in first, and must still be there after the package and its test tools have been added.
.venv-compat-%/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile $(COMPAT_$*)
	$(@D)/bin/pip install --quiet --no-compile --editable ".[compat]"
	$(@D)/bin/pip install --quiet --no-index $(COMPAT_$*)
	touch $@

.venv-framework-%/.installed: Makefile $(VENV)/.installed-test
	$(BIN)/python -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --no-deps $(FRAMEWORK_$*) httpx httpcore h11 anyio --editable .
	echo $(abspath $(VENV))/lib/python*/site-packages > "$$(echo $(@D)/lib/python*/site-packages)/borrowed.pth"
	touch $@
