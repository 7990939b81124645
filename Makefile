PYTHON ?= python3
BIN := .venv/bin
# `make install DEVICE=cpu` overrides the choice.
DEVICE ?= $(shell nvidia-smi -L 2>/dev/null | grep -q GPU && echo gpu || echo cpu)
INSTALLED := .venv/.installed-$(DEVICE)
# The tests of engines and training are CPU tests, on a GPU machine too.
PYTEST := CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: install demo lint test test-quick test-long test-gpu docs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml install.sh
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	PYTHON=$(BIN)/python ./install.sh $(DEVICE) --editable '.[dev]'
	touch $@

DEMO = --recipe toy motab.stitch=both output_dir=runs/demo

demo: install
ifeq ($(DEVICE),cpu)
	$(BIN)/accelerate launch --config_file accelerate_configs/cpu_2.yaml -m motab_train $(DEMO)
else
	$(BIN)/motab-train $(DEMO)
endif

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/python tests/private_names.py
	$(BIN)/mypy

test: lint
	$(PYTEST) -m "not long and not gpu"

test-quick: lint
	$(PYTEST) -m "not slow and not gpu"

test-long: install
	$(PYTEST) -m long -rP

test-gpu: install
	$(BIN)/pytest -m gpu -rs tests/gpu

docs: install
	$(BIN)/python -m motab_train.config.key_reference docs
