# Works with BSD and GNU make. Everything is installed in .venv.
.POSIX:

PYTHON = python3
BIN = .venv/bin
# `compat` is a plain path entry, which starts sooner than an import hook.
EDITABLE = -m pip install -q --config-settings editable_mode=compat -e
INSTALL = $(BIN)/python $(EDITABLE)

OLDEST = .venv/oldest
# The tests that lean most on the libraries. For all of them: make oldest OLDEST_TESTS=tests
OLDEST_TESTS = tests/coordinator/cli/test_cli.py tests/coordinator/engine/test_engine.py \
	tests/coordinator/user_recipes/test_hooks.py tests/coordinator/workspace/test_workspace.py \
	tests/program/test_faults.py tests/program/test_upgrade.py tests/protocol \
	tests/recipes/overlay tests/store/test_locking.py tests/store/test_store.py \
	tests/store/test_upkeep.py

MEASURED = .venv/coverage
# For a part of the suite: make coverage COVERAGE_TESTS=tests/store/test_store.py
COVERAGE_TESTS = tests

test: .venv/test
	$(BIN)/python -m pytest -q -n auto

# The same tests, with many more seeds and rounds.
thorough: .venv/test
	DPORTS_TEST_THOROUGH=1 $(BIN)/python -m pytest -q -n auto

# With the oldest libraries that we allow, and LMDB built as DragonFly builds it.
oldest: $(OLDEST)/ready
	$(OLDEST)/bin/python -m pytest -q -n auto $(OLDEST_TESTS)

# Fifty writers of each kind, killed while they hold the semaphores of that LMDB. Then a hundred
# kills of each command that writes a user's files.
kills: $(OLDEST)/ready
	DPORTS_TEST_THOROUGH=1 $(OLDEST)/bin/python -m pytest -q tests/store/test_locking.py
	DPORTS_TEST_THOROUGH=1 $(OLDEST)/bin/python -m pytest -q -s tests/coordinator/output/test_writing.py -k kills

# Branch coverage, of the workers, helpers and daemons too. It reports even if a test fails.
coverage: $(MEASURED)/ready
	rm -rf $(MEASURED)/data
	status=0; $(MEASURED)/bin/python -m pytest -q -n auto $(COVERAGE_TESTS) || status=$$?; \
		$(MEASURED)/bin/python -m coverage combine -q $(MEASURED)/data && \
		$(MEASURED)/bin/python -m coverage report && exit $$status

# Ten minutes on each parser.
fuzz: .venv/test
	$(BIN)/python tests/support/fuzz.py 600

bench: .venv/dev
	$(BIN)/python -m pytest -q tests/benchmarks/hot_paths.py

# After a change to a command's options or help.
man: .venv/ready
	$(BIN)/python docs/man/generate.py

demo: .venv/ready
	rm -rf .venv/demo
	$(BIN)/dports demo .venv/demo

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

clean:
	rm -rf .venv build dist dports_coord.egg-info

# A venv that is there is kept as it is, since it may have been made to see the system's packages.
.venv/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later: make PYTHON=python3.11")'
	[ -x $(BIN)/pip ] || $(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/test: .venv/ready
	$(INSTALL) '.[test]'
	touch $@

.venv/dev: .venv/ready
	$(INSTALL) '.[dev]'
	touch .venv/test $@

# Without the grep, an lmdb that ignored these flags would pass tests that prove nothing.
$(OLDEST)/libraries: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml >$(OLDEST)/pins
	$(OLDEST)/bin/python -m pip install -q cffi setuptools wheel
	CFLAGS='-O2 -DMDB_USE_POSIX_SEM' LMDB_FORCE_CFFI=1 $(OLDEST)/bin/python -m pip install -q \
		--no-cache-dir --no-build-isolation --no-binary lmdb -r $(OLDEST)/pins
	grep -q sem_wait $(OLDEST)/lib/*/site-packages/lmdb/lmdb_cffi*.so
	touch $@

$(OLDEST)/ready: $(OLDEST)/libraries
	$(OLDEST)/bin/python $(EDITABLE) '.[test]' -c $(OLDEST)/pins
	touch $@

$(MEASURED)/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(MEASURED)
	$(MEASURED)/bin/python $(EDITABLE) '.[dev]'
	site=$$(echo $(MEASURED)/lib/python*/site-packages) && \
		ln -s "$$(pwd)/tests/support/measuring.py" $$site && \
		echo 'import measuring; measuring.start()' >$$site/measuring.pth
	touch $@

.PHONY: test thorough oldest kills coverage fuzz bench man demo lint clean
