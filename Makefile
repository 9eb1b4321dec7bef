PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The versions that are installed. `make lock` writes these files.
LOCK ?= constraints/default.txt
CUDA_VENV ?= .venv-cuda
CUDA_LOCK ?= constraints/cuda.txt
# The variables also reach the environments in which pip builds a package.
PIP = PIP_CONSTRAINT=$(abspath $(LOCK)) PIP_BUILD_CONSTRAINT=$(abspath $(LOCK)) $(BIN)/pip install --quiet
ON_CUDA_BUILD = $(MAKE) --no-print-directory VENV=$(CUDA_VENV) LOCK=$(CUDA_LOCK)
# Which of the tests marked `gpu` run, as an expression of pytest's markers.
GPU_TESTS ?= not slow or sample

.PHONY: install install-all demo lint docs lock torch-sparse
.PHONY: test test-ray test-sample test-slow test-gpu test-mock-gpu on-mock test-newest

# DeepSpeed looks for ninja on the PATH, and the mock for this environment's Python.
export PATH := $(abspath $(BIN)):$(PATH)

install: $(VENV)/.base

# Both environments, for tests that will run without a network.
install-all: $(VENV)/.dev
	$(ON_CUDA_BUILD) $(CUDA_VENV)/.test

$(VENV)/.base: pyproject.toml $(LOCK)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.demo: $(VENV)/.base
	$(PIP) --editable '.[demo]'
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(PIP) --editable '.[test,demo,deepspeed,benchmarks]'
	touch $@

$(VENV)/.dev: $(VENV)/.test
	$(PIP) --editable '.[dev]'
	touch $@

demo: $(VENV)/.demo
	$(BIN)/python -m data_prep.demo --out shards/demo
	$(BIN)/python launch/train.py --data shards/demo --model tncn-plus --out runs/demo --resume
	$(BIN)/tncn evaluate --run runs/demo --all-nodes --queries 1000
	$(BIN)/tncn predict --run runs/demo --source 9 --top-k 5
	$(BIN)/tncn report runs/demo

test: $(VENV)/.test
	$(BIN)/pytest -m 'not (slow or ray or gpu)' --numprocesses 2 --dist loadfile

# Ray's workers yield to any other process, so their tests run one at a time.
test-ray: $(VENV)/.test
	$(BIN)/pytest -m 'ray and not (slow or gpu)'

test-sample: $(VENV)/.test
	$(BIN)/pytest -m 'sample and not (ray or gpu)' --numprocesses 2
	$(BIN)/pytest -m 'sample and ray and not gpu'

test-slow: $(VENV)/.test
	$(BIN)/pytest -m 'slow and not gpu'

test-gpu: $(VENV)/.test
	$(BIN)/pytest -m 'gpu and ($(GPU_TESTS))' --require-gpu

test-mock-gpu:
	$(ON_CUDA_BUILD) on-mock

on-mock: $(VENV)/.test
	MOCK_CUDA_DEVICES=8 MOCK_CUDA_LAG=1 tests/mock_cuda/run $(BIN)/pytest -m 'gpu and ($(GPU_TESTS))' --require-gpu

# The newest versions that pyproject.toml admits, in an environment that is made anew.
test-newest:
	rm -rf .venv-newest
	$(MAKE) VENV=.venv-newest LOCK=/dev/null test test-ray on-mock

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror tests/mock_cuda/src/*
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict

# Writes the manual to site/. Open site/index.html.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Takes the newest versions, with the two releases of PyTorch that are tested. It needs uv.
lock:
	for pair in default:2.13.0 cuda:2.14.1; do \
		printf 'torch==%s\nsetuptools\nwheel\n' $${pair#*:} | uv pip compile pyproject.toml - --quiet --upgrade \
			--universal --python-version 3.11 --no-annotate --custom-compile-command 'make lock' \
			--extra dev --extra demo --extra deepspeed --extra benchmarks --output-file constraints/$${pair%:*}.txt \
			|| exit; \
	done

# Compiles against the installed torch, for up to half an hour, and then tests the back end.
# These two have their versions here, since no resolver can read them without building them.
torch-sparse: $(VENV)/.test
	$(PIP) wheel
	CFLAGS=-g0 CXXFLAGS=-g0 $(PIP) --no-build-isolation torch-scatter==2.1.2 torch-sparse==0.6.18
	$(BIN)/python -c 'import torch_sparse'
	$(BIN)/pytest tests/model/test_common_neighbors.py
