PYTHON ?= python3
WORKERS ?= 2

BIN := $(CURDIR)/.venv/bin
PIP := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check --no-compile
export PATH := $(BIN):$(PATH)
# Python then compiles only the modules that are used, and each of them once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test lint

demo: .venv/installed
	"$(BIN)/python" examples/demo.py

docs: .venv/installed-test
	"$(BIN)/python" docs/reference.py
	"$(BIN)/mkdocs" build

test: .venv/installed-test
	$(MAKE) --no-print-directory --jobs 2 lint .venv/installed-mpi
	"$(BIN)/python" -m pytest --numprocesses $(WORKERS) --dist worksteal

lint: .venv/installed-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable .
	touch $@

.venv/installed-test: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable ".[test]" mpich mpi4py nanobind "setuptools>=82" wheel
	touch $@ .venv/installed

# MPI comes from the mpich wheel. mpi4jax must be built against it, hence no build isolation and no
# cached wheel. An empty CUDA_PATH keeps it from building for a CUDA compiler that it finds without its headers.
.venv/installed-mpi: .venv/installed-test
	$(if $(word 2,$(CURDIR)),$(error mpi4jax does not build in a path with a space: move this folder))
	mkdir -p .venv/no-cuda
	CUDA_PATH="$(CURDIR)/.venv/no-cuda" $(PIP) --no-build-isolation --no-cache-dir "mpi4jax>=0.9"
	touch $@
