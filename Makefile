PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
PYTEST := pytest -q -n 2 --dist loadfile --no-loadscope-reorder
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
# Libraries are compiled as they are first imported, which halves the install. Unless that is kept, every start is slow.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-long test-lowest lint docs benchmark

install: .venv/.product

demo: .venv/.product
	$(BIN)/cwslide demo

test: .venv/.tools
	$(BIN)/$(PYTEST) -m "not long"

test-long: .venv/.tools
	$(BIN)/$(PYTEST) -m long

# The tests, with every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -nE 's/.*"([a-z0-9-]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml | grep -v setuptools > .venv-lowest/floors.txt
	$(subst .venv,.venv-lowest,$(INSTALL)) -c .venv-lowest/floors.txt -e ".[test]"
	.venv-lowest/bin/$(PYTEST) -m "not long"

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in build/manual/index.html. Any warning, such as a broken link, fails the build.
docs: .venv/.tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/manual

benchmark: .venv/.tools
	$(INSTALL) -e ".[benchmark]"
	$(BIN)/python -m benchmarks

.venv/.product: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

.venv/.tools: .venv/.product
	$(INSTALL) -e ".[test,lint,docs]"
	touch $@
