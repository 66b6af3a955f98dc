# `make run` and `make bench` use a normal, compiled install. `make test` and `make lint` use an editable,
# uncompiled one, so that an edit takes effect at once.

PYTHON ?= python3
NAME ?= speed
SOURCES := pyproject.toml setup.py $(shell find node sentinel cluster_admin slotwise slotwise_kit -name '*.py' -o -name '*.lua')

.PHONY: run test test-compiled interop lint bench clean

run: .venv/installed
	@exec .venv/bin/cluster-admin up $(ARGS)

test: .venv-dev/installed
	.venv-dev/bin/pytest -n 2 $(ARGS)

test-compiled: .venv/testable
	.venv/bin/pytest -n 2 $(ARGS)

# Needs Node.js 20 or later, and Debian's redis-tools and prometheus-redis-exporter.
interop: .venv-interop/installed tests/interop/node_modules/installed
	.venv-interop/bin/pytest tests/interop $(ARGS)

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy --strict
	.venv-dev/bin/lint-imports

bench: .venv/testable
	.venv/bin/python -P -m benchmarks.$(NAME) $(ARGS)

clean:
	rm -rf .venv .venv-dev .venv-interop tests/interop/node_modules build *.egg-info

.venv/installed: $(SOURCES)
	$(PYTHON) -m venv .venv
	rm -rf build
	.venv/bin/pip install --quiet .
	touch $@

.venv/testable: .venv/installed
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["test"], sep="\n")' >$@.txt
	.venv/bin/pip install --quiet --requirement $@.txt
	@# After the installed package on the path, so that only tests/ and benchmarks/ come from here.
	echo "$(CURDIR)" >"$$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/checkout.pth"
	touch $@

.venv-dev/installed: pyproject.toml setup.py
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/pip install --quiet --editable '.[test,lint]'
	touch $@

.venv-interop/installed: pyproject.toml setup.py
	$(PYTHON) -m venv .venv-interop
	.venv-interop/bin/pip install --quiet --editable '.[interop]'
	touch $@

tests/interop/node_modules/installed: tests/interop/package.json
	cd tests/interop && npm install --no-package-lock --ignore-scripts --no-audit --no-fund
	touch $@
