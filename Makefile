# Every target first makes .venv and installs the project into it.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: compare test test-slow test-lowest bench lint rankings

compare: .venv/.run
	$(BIN)/mimo-bench compare $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

test-slow: .venv/.dev
	$(BIN)/pytest tests/slow $(ARGS)

bench: .venv/.dev
	$(BIN)/pytest tests/benchmarks -rs $(ARGS)

rankings: .venv/.run
	{ printf '%s\n' '# Rankings' '' \
		'`make rankings` writes this page, with `mimo-bench suite NAME --format markdown`.' \
		'[Suites](suites.md) explains the tables. The times are from two virtual cores of a 2 GHz Intel Xeon.' && \
	for name in small massive large correlated overloaded coded clup; do \
		printf '\n## %s\n\n' $$name && \
		$(BIN)/mimo-bench suite $$name --format markdown $(ARGS) || exit; \
	done; } > rankings.tmp
	mv rankings.tmp docs/rankings.md

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet -c .venv-lowest/pins.txt -e '.[dev,mosek]'
	.venv-lowest/bin/pytest -n auto --maxprocesses 4 $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"mimo-bench needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	$(BIN)/python -m compileall -q mimo_bench plugins
	@touch $@ .venv/.run
