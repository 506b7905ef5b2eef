VENV ?= .venv
PYTHON ?= python3

.PHONY: finetune quickstart gpu-check test lint setup help

finetune: $(VENV)/.runtime,huggingface ## Fine-tune SmolLM2 with LoRA in three CPU stages, into runs/finetune-lora
	$(VENV)/bin/hetpipe run examples/finetune-lora.yaml

quickstart: $(VENV)/.runtime ## Train the byte-level GPT on this machine's CPU, into runs/quickstart
	$(VENV)/bin/hetpipe run examples/quickstart.yaml

# A machine with no network cannot install anything, so this takes the Python that is there.
gpu-check: ## Prove the GPU path on this machine's first card, into runs/gpu-check.json
	PYTHONPATH="core:runtime$${PYTHONPATH:+:$$PYTHONPATH}" $(or $(wildcard $(VENV)/bin/python),$(PYTHON)) \
		-m hetpipe.gpu_check $(GPU_CHECK_FLAGS)

# Tests start hundreds of processes, and each would compile the source anew where Python may not cache it.
test: setup ## Run the tests that need no cluster with nodes
	hack/install-tools
	$(VENV)/bin/python -m compileall -q core runtime operator benchmarks
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -n 2 --dist loadfile $(PYTEST_FLAGS)

lint: setup ## Check all code with ruff, and the source with mypy
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

setup: $(VENV)/.dev ## Install HetPipe and its development tools into the virtual environment

help: ## List these targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 12

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@

include make/cluster.mk
