# Every target sets up what it needs. Python 3.11 or newer is the only prerequisite.
PYTHON ?= python3
# TORCH=2.9 or TORCH=2.11 runs a target on that release, in an environment of its own.
SUFFIX := $(if $(TORCH),-torch-$(TORCH))
VENV := .venv$(SUFFIX)
CONSTRAINTS := constraints$(SUFFIX).txt
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
READY := $(VENV)/.ready
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS) --editable
OLDEST := $(VENV)/oldest

.PHONY: install demo test test-slow test-oldest test-old-torch test-standin gpu-check lint docs

install: $(READY)

$(INSTALLED): pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) ".[lora]"
	touch $@

$(READY): $(INSTALLED)
	$(INSTALL) ".[dev]"
	touch $@

# One process trains on one GPU: the first that is visible.
demo: $(INSTALLED)
	gpus=$${CUDA_VISIBLE_DEVICES-0}; CUDA_VISIBLE_DEVICES=$${gpus%%,*} $(BIN)/python scripts/demo.py

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow and not variant"

test-slow: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow or variant"

# The same tests on the oldest transformers and accelerate that pyproject.toml admits, laid over the environment.
$(OLDEST)/.ready: constraints-oldest.txt | $(READY)
	rm -rf $(OLDEST)
	$(BIN)/python -m pip install --quiet --no-deps --target $(OLDEST) --requirement constraints-oldest.txt
	touch $@

test-oldest: $(OLDEST)/.ready
	@# The newest huggingface_hub registers a pytest plugin that the oldest lacks, so plugins are named.
	PYTHONPATH=$(CURDIR)/$(OLDEST) PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/python -m pytest -p xdist -p timeout \
		-q -n 2 --dist worksteal -m "not slow" tests/batching tests/clipping tests/core/test_st* tests/core/test_units.py tests/run tests/spending tests/trainer tests/parallel tests/cli/test_train.py -k "not triton"

# Each downloads a CUDA build of torch, with its own Triton. The last line looks for spills under Triton 3.6.
test-old-torch:
	$(MAKE) test TORCH=2.9
	$(MAKE) test TORCH=2.11
	.venv-torch-2.11/bin/python scripts/compile_kernels.py > /dev/null

# On a simulated CUDA device, for the CPU build of torch. It needs g++. Triton's interpreter is slow, so the tests that
# are not about kernels get a T4, on which the PyTorch back end is chosen.
STANDIN := PYTHONPATH=$(CURDIR)/scripts HF_HUB_OFFLINE=1 $(BIN)/python -m pytest -p standin -q -n 2 --dist worksteal -m "not slow"
test-standin: $(READY)
	$(STANDIN) tests/gpu tests/clipping/test_parity.py tests/clipping/test_norms.py tests/fusions tests/kernels/test_gram.py
	STANDIN_SM=75 $(STANDIN) tests/trainer tests/losses tests/clipping/test_autograd.py tests/clipping/test_hub_kernels.py

# It installs nothing, since a GPU's host may have no network. TEXT is a public text file to pre-train on.
FOLDER ?= runs/gpu-check
GPU_CHECK = $(or $(wildcard $(BIN)/python),$(PYTHON)) scripts/gpu_check.py $(FOLDER) $(if $(TEXT),--text $(TEXT))
gpu-check:
	status=0; for part in "" --second --third; do $(GPU_CHECK) $$part || status=1; done; exit $$status

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(READY)
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/site/.doctrees docs build/site
	@echo "Open build/site/index.html"
