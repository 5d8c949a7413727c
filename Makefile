PYTHON ?= python3
# Byte-compiling all of torch would take longer than the training run, so Python caches only what
# it imports.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
	--constraint constraints.txt
# While pip installs torch, a second core compiles the kernels.
WARM_UP = import lwr_gym, lwr_gym.pictures.learning; \
	[lwr_gym.evaluate(['paper', 'alinea'], f'LWR/{task}-v0', episodes=1, progress=False) \
	for task in ('Ramp', 'JamUncertain', 'Corridor')]

.PHONY: train test lint docs

train: .venv/train.done
	.venv/bin/lwr-gym train $(ARGS)

test: .venv/all.done
	.venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/all.done
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy

docs: .venv/all.done
	rm -rf site
	.venv/bin/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees --fresh-env docs site

.venv/core.done: pyproject.toml constraints.txt | .venv/bin/pip
	$(INSTALL) --editable .
	.venv/bin/python -c "$(WARM_UP)" >/dev/null 2>&1 &
	touch $@

.venv/train.done: .venv/core.done
	$(INSTALL) torch==2.13.0 --editable ".[train]"
	touch $@

.venv/all.done: .venv/core.done
	$(INSTALL) torch==2.13.0 --editable ".[train,data,sumo,metanet,multi-agent,cluster,dev,docs]"
	touch $@ .venv/train.done

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit("lwr-gym needs Python 3.11 or newer. Name one: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
