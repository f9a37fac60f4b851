PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(shell find ops -name '*.hpp' -o -name '*.cpp')

.PHONY: demo test test-slow build lint format benchmark clean

demo: build
	$(BIN)/tomoflow demo

test: build
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m "not slow"

test-slow: build
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m slow

build: .venv/built

lint: .venv/tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(KERNELS)

format: .venv/tools
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(KERNELS)

benchmark: build
	$(BIN)/pip install --quiet --constraint constraints.txt astra-toolbox
	$(BIN)/python experiments/benchmark.py

clean:
	rm -rf .venv build

.venv/built: pyproject.toml constraints.txt CMakeLists.txt $(KERNELS)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt scikit-build-core nanobind cmake ninja
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pip install --quiet --no-compile --constraint constraints.txt \
		--no-build-isolation --config-settings build-dir=build --editable '.[test]'
	touch $@

.venv/tools: .venv/built
	$(BIN)/pip install --quiet --constraint constraints.txt clang-format import-linter mypy ruff tensorboard types-tqdm
	touch $@
