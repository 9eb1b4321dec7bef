PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: install demo test test-ray test-slow test-gpu lint torch-sparse

install: $(VENV)/.base

$(VENV)/.base: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.demo: $(VENV)/.base
	$(PIP) --editable '.[demo]'
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(PIP) --editable '.[dev,demo,deepspeed,benchmarks]'
	touch $@

demo: $(VENV)/.demo
	$(BIN)/python -m data_prep.demo --out shards/demo
	$(BIN)/python launch/train.py --data shards/demo --model tncn-plus --workers 2 --out runs/demo --resume
	$(BIN)/tncn evaluate --run runs/demo --all-nodes --queries 1000
	$(BIN)/tncn predict --run runs/demo --source 9 --top-k 5
	$(BIN)/tncn report runs/demo

# DeepSpeed looks for ninja on the PATH.
test test-ray test-slow test-gpu torch-sparse: export PATH := $(abspath $(BIN)):$(PATH)

test: $(VENV)/.dev
	$(BIN)/pytest -m 'not slow and not ray' --numprocesses 2 --dist loadfile

# Ray's workers yield to any other process, so their tests run one at a time.
test-ray: $(VENV)/.dev
	$(BIN)/pytest -m 'ray and not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow

test-gpu: $(VENV)/.dev
	$(BIN)/pytest -m gpu

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Compiles against the installed torch, for up to half an hour, and then tests the back end.
torch-sparse: $(VENV)/.dev
	$(PIP) wheel
	CFLAGS=-g0 CXXFLAGS=-g0 $(PIP) --no-build-isolation torch-scatter torch-sparse
	$(BIN)/python -c 'import torch_sparse'
	$(BIN)/pytest tests/model/test_common_neighbors.py
