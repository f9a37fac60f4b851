PYTHON ?= python3
TOMOFLOW_DATA ?= ../shared
unexport PYTHONDONTWRITEBYTECODE
BIN := .venv/bin
KERNELS := $(shell find ops -name '*.hpp' -o -name '*.cpp')
CXX_FILES := $(KERNELS) $(wildcard tests/cuda/*.hpp tests/cuda/*.cpp)
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# The requirements of one of the package's extras.
extra = $$($(BIN)/python -c \
	'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$(1)"])')

.PHONY: demo test test-slow test-cuda test-lowest sanitize build lint format docs notebooks benchmark clean

demo: build
	$(BIN)/tomoflow demo

test: build
	$(PYTEST) -m "not slow and not cuda"

test-slow: .venv/examples
	$(PYTEST) -m "slow and not cuda"

test-cuda: .venv/nvrtc
	$(PYTEST) -m cuda tests/cuda
	$(PYTEST) --cuda -m "not slow" tests/backends tests/operators/test_contract.py

# With each dependency but torch at the lowest version that pyproject.toml allows.
test-lowest: .venv/lowest
	PYTHONPATH=.venv/lowest $(PYTEST) -m "not slow and not cuda" tests/io tests/result tests/report tests/cli

# Python is not built for the sanitizers, so their runtime is loaded first. Torch keeps memory until it exits.
sanitize: build
	PATH="$(CURDIR)/$(BIN):$$PATH" cmake -S . -B build/sanitized -G Ninja -DSANITIZE=ON --log-level=WARNING \
		-DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python -Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir)
	$(BIN)/ninja -C build/sanitized $$($(BIN)/python -c \
		'from tomoflow.backends.native import lanes; print(*{f"_{lanes()[end]}" for end in (0, -1)})')
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(BIN)/pytest --capture=sys --kernels build/sanitized tests/backends/test_extremes.py

build: .venv/built

lint: .venv/tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

format: .venv/tools
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(CXX_FILES)

# MkDocs looks for ruff on the PATH, to lay out the signatures.
docs: .venv/docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

notebooks: .venv/examples
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/refresh.py

benchmark: build
	$(INSTALL) $(call extra,bench)
	$(BIN)/python experiments/benchmark.py $(if $(wildcard $(TOMOFLOW_DATA)/rough),--data $(TOMOFLOW_DATA))

clean:
	rm -rf .venv build

.venv/built: pyproject.toml constraints.txt CMakeLists.txt $(KERNELS)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt scikit-build-core nanobind cmake ninja
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pip install --quiet --no-compile --constraint constraints.txt \
		--no-build-isolation --config-settings build-dir=build --editable '.[test]'
	touch $@

.venv/tools: .venv/built
	$(INSTALL) clang-format import-linter mypy ruff types-tqdm
	touch $@

.venv/lowest: .venv/built
	rm -rf $@
	$(BIN)/pip install --quiet --no-compile --only-binary :all: --no-warn-conflicts --target $@ $$($(BIN)/python -c \
		'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
		| grep -v '^torch' | sed 's/>=/==/')

.venv/docs: .venv/built
	$(INSTALL) $(call extra,docs)
	touch $@

# A CUDA build of torch has brought its own.
.venv/nvrtc: .venv/built
	ls .venv/lib/*/site-packages/nvidia/*/lib/libnvrtc.so.* > /dev/null 2>&1 \
		|| $(BIN)/pip install --quiet --constraint constraints.txt nvidia-cuda-nvrtc
	touch $@

# With its dependencies, torchvision could replace the torch that is installed.
.venv/examples: .venv/built
	$(INSTALL) einops ipykernel natsort nbclient requests torchmetrics $(call extra,readers)
	$(INSTALL) --no-deps deepinv torchvision
	touch $@
