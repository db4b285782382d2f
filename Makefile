# Every target first makes .venv and installs the project into it.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: compare test test-slow test-lowest bench lint docs rankings published

compare: .venv/.run
	$(BIN)/mimo-bench compare $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

test-slow: .venv/.dev
	$(BIN)/pytest tests/slow $(ARGS)

bench: .venv/.dev
	$(BIN)/pytest tests/benchmarks -rs $(ARGS)

rankings: .venv/.run
	$(BIN)/python leaderboard/build.py

# Runs every suite anew, which takes 10 to 30 minutes on two cores; or some: SUITES='small coded'.
published: .venv/.run
	$(BIN)/python leaderboard/build.py --run $(SUITES) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site. Open site/index.html.
docs: .venv/.docs
	$(BIN)/sphinx-build --fail-on-warning --quiet --fresh-env --conf-dir docs . site

# The tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet -c .venv-lowest/pins.txt -e '.[dev,mosek]'
	.venv-lowest/bin/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"mimo-bench needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[docs]'
	@touch $@ .venv/.run

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	$(BIN)/python -m compileall -q mimo_bench plugins
	@touch $@ .venv/.run
