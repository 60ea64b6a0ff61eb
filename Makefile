PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
SOURCES = pyproject.toml hatch_build.py $(wildcard jaxlie_graph/native/src/*)

.PHONY: demo test test-slow test-sanitizers test-installs test-devices test-platforms docs lint bench

demo: $(VENV)/.installed
	$(BIN)/jaxlie-graph demo

test: $(VENV)/.tools
	$(PYTEST) -m "not slow" --quick-compile

test-slow: $(VENV)/.tools
	$(PYTEST) -m "slow and not optimized" --quick-compile
	$(PYTEST) -m "slow and optimized"

test-sanitizers: $(VENV)/.tools
	bash .ci/sanitizers $(BIN)/python

test-installs: $(VENV)/.tools
	bash .ci/installs $(BIN)/python

test-devices: $(VENV)/.devices
	$(VENV)/devices/bin/python benchmarks/compilers.py --check

test-platforms: $(VENV)/.tools
	bash .ci/platforms $(BIN)/python

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# make bench [DATA=folder] [SECTIONS="solves xla"]
bench: $(VENV)/.installed $(if $(SECTIONS),,$(VENV)/.devices)
	$(BIN)/pip install --quiet casadi example-robot-data g2opy gtsam jaxlie pin pycolmap sif2jax
	bash .ci/debian libceres-dev libopenblas-dev
	$(BIN)/python benchmarks/run.py $(if $(DATA),--data $(DATA)) $(SECTIONS)
	$(if $(SECTIONS),,$(VENV)/devices/bin/python benchmarks/compilers.py $(if $(DATA),--data $(DATA)))
	$(if $(SECTIONS),,$(VENV)/devices/bin/pip install --quiet --no-deps example-robot-data)
	$(if $(SECTIONS),,$(VENV)/devices/bin/python benchmarks/compilers.py --robots)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[plot]"
	touch $@

# The compilers' plugins would make every other process look for a device.
# Some indexes do not serve libtpu. Where one does, the pinned version must install.
$(VENV)/.devices: $(VENV)/.installed benchmarks/compilers.txt
	$(PYTHON) -m venv $(VENV)/devices
	grep -v libtpu benchmarks/compilers.txt > $(VENV)/devices/gpu.txt
	$(VENV)/devices/bin/pip install --quiet --no-deps --requirement $(VENV)/devices/gpu.txt
	if $(VENV)/devices/bin/pip index versions libtpu; then \
		$(VENV)/devices/bin/pip install --quiet --no-deps --constraint benchmarks/compilers.txt libtpu; \
	fi
	$(VENV)/devices/bin/pip install --quiet --constraint benchmarks/compilers.txt jax optax pymetis scipy
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.tools: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test,dev,docs]"
	$(BIN)/pip install --quiet evo example-robot-data g2opy gtsam pin pycolmap || echo "The tests against peers will be skipped."
	touch $@ $(VENV)/.installed $(VENV)/.docs
