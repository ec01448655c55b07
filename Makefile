MAKEFLAGS += -j2  # pip runs beside apt, and the linters beside the tests
PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(shell find tflm_ops converter/wp_runtime/native -type f)
CPP := $(shell find tflm_ops platformio_project converter \
         benchmarks tests \( -name '*.cc' -o -name '*.cpp' -o -name '*.[ch]' \) -not -path '*/generated/*' -not -path '*/.pio/*')
COMPILERS := g++ gcc-arm-none-eabi libnewlib-arm-none-eabi libstdc++-arm-none-eabi-newlib
OTHER_COMPILERS := gcc-riscv64-unknown-elf picolibc-riscv64-unknown-elf \
         gcc-xtensa-lx106 picolibc-xtensa-lx106-elf

# The tests that take the least time for what they cover.
QUICK := tests/test_layout.py tests/docs/test_links.py tests/wp_common tests/wp_cli/test_command_line.py \
         $(addprefix tests/wp_graph/,test_executor.py test_short_factors.py formats/test_onnx.py) \
         $(addprefix tests/wp_convert/,test_lowering.py test_options.py test_released.py) \
         $(addprefix tests/wp_compress/,test_choosing.py test_search.py test_verdict.py) \
         tests/wp_keras/test_assignment.py

.PHONY: demo quick test offline pytest lint format generated benchmark compilers test-tools

demo: .venv/installed
	$(BIN)/wp-demo

test: lint pytest

quick: .venv/installed test-tools
	$(BIN)/pytest -q $(QUICK)

# Fails if the tests, or the commands in them, try to reach another computer.
offline: .venv/installed test-tools
	@.ci/require strace strace
	.ci/trace-network $(BIN)/pytest -n 2 --dist loadfile -q

pytest: .venv/installed test-tools
	$(BIN)/pytest -n 2 --dist loadfile -q

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run -Werror $(CPP)

format: .venv/installed
	$(BIN)/ruff check --fix --exit-zero -q .
	$(BIN)/ruff format .
	@$(BIN)/clang-format -i $(CPP)

# What must follow a change to the kernels or to the generator.
generated: export PATH := /usr/lib/ccache:$(PATH)
generated: export CCACHE_BASEDIR := /
generated: .venv/installed test-tools
	$(BIN)/python -m benchmarks.code_sizes
	$(BIN)/python -m benchmarks.fit_costs
	$(BIN)/python -m examples.checkout_project

benchmark: .venv/installed test-tools
	$(BIN)/python -m benchmarks.layers
	$(BIN)/python -m benchmarks.auto
	$(BIN)/python -m benchmarks.depthwise
	$(BIN)/python -m benchmarks.networks
	$(BIN)/python -m benchmarks.cores
	$(BIN)/python -m benchmarks.memory
	$(BIN)/python -m benchmarks.signals
	$(BIN)/python -m benchmarks.images

.venv/installed: pyproject.toml CMakeLists.txt $(NATIVE) | compilers
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

compilers:
	@.ci/require 'g++ arm-none-eabi-g++' $(COMPILERS)

test-tools: compilers
	@.ci/require 'qemu-system-arm riscv64-unknown-elf-g++ xtensa-lx106-elf-g++ arduino-builder ccache espeak-ng' \
	  qemu-system-arm $(OTHER_COMPILERS) arduino-builder ccache espeak-ng
	@version=$$(.ci/newest-clang) && \
	  .ci/require clang++-$$version clang-$$version libclang-rt-$$version-dev
