VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := sh scripts/install.sh $(BIN)/python
# Installing writes no bytecode, so the first import has to keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint notebooks check-notebooks benchmark

demo: $(VENV)/.runtime
	$(BIN)/misfit-bayes demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

# What needs no sampling, for the edit loop.
quick: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup tests/data tests/numerics tests/pooling tests/joint/test_policy.py \
		tests/test_quiet.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.dev
	$(BIN)/python scripts/run_notebooks.py --write

check-notebooks: $(VENV)/.dev
	$(BIN)/python scripts/run_notebooks.py

benchmark: $(VENV)/.runtime
	$(BIN)/python benchmarks/speed.py $(if $(DATA),--data $(DATA))

$(BIN)/python:
	python="$$(sh scripts/find_python.sh)" && "$$python" -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ $(VENV)/.runtime
