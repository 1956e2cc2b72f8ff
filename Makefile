PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin

# The servers, the browser and the unit checker that the tests run for real.
TEST_PACKAGES := prometheus prometheus-alertmanager prometheus-node-exporter victoria-metrics chromium systemd

# The tests run side by side, so a thread pool in each would only fight for the same cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# The tests start many processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install servers test lint dashboards
.NOTPARALLEL:

demo: install
	$(BIN)/kpi-sidecar demo $(ARGS)

install: .venv/.installed

servers:
	.ci/debian-packages $(TEST_PACKAGES)

test: .venv/.installed-dev servers
	$(ONE_THREAD) $(BIN)/python -m tests.support.warm
	$(ONE_THREAD) $(BIN)/pytest -n $(JOBS) --dist loadfile $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

dashboards: .venv/.installed-dev
	$(BIN)/python -m grafana.build

# LightGBM links against libgomp, and Debian's Python comes without the means to make a venv.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kpi-sidecar needs Python 3.11 or later: make PYTHON=python3.11")'
	.ci/debian-packages libgomp1 $$($(PYTHON) -c 'import ensurepip' 2>/dev/null || echo python3-venv)
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --quiet --editable .
	touch $@

# Most installed modules are never imported, so each is compiled on first use.
.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/.installed
