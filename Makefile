PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
ARGS ?=

.PHONY: setup run docs test test-long test-slow test-simulated test-gpu lint compare

setup: $(READY)

# torch comes first and alone, so that no other package picks a different build of it.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

run: setup
	$(BIN)/python recipes/train.py $(ARGS)

docs: setup
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build $(ARGS)

test: setup
	$(BIN)/python -m pytest -m 'not slow and not long' --numprocesses 2 --dist loadfile $(ARGS)

test-long: setup
	$(BIN)/python -m pytest -m long --numprocesses 2 --dist loadfile $(ARGS)

test-slow: setup
	$(BIN)/python -m pytest -m slow $(ARGS)

test-simulated: setup
	VRLM_DEVICE=sim $(BIN)/python -m pytest tests/devices --numprocesses 2 $(ARGS)
	VRLM_DEVICE=sim-mps $(BIN)/python -m pytest tests/devices $(ARGS)

DEVICE ?= cuda

test-gpu: setup
	VRLM_DEVICE=$(DEVICE) $(BIN)/python -m pytest tests/devices $(ARGS)
	[ $(DEVICE) = mps ] || $(BIN)/python recipes/benchmark.py device --device $(DEVICE)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

SWEEP := multirun/compare/$(shell date +%Y-%m-%d_%H-%M-%S)

compare: setup
	$(BIN)/python recipes/train.py --multirun hydra.sweep.dir=$(SWEEP) \
		algorithm=vrlm_storm,vrlm_spider,dposg,dm_hsgd,gt_srvr seed=0,1,2 \
		trainer.max_steps=200 trainer.val_check_interval=20 trainer.enable_progress_bar=false $(ARGS)
	$(BIN)/python recipes/compare.py $(SWEEP)
