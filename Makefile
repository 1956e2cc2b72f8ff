PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
CLUSTER := .venv/cluster
OLDEST := .venv/oldest

# The servers, the browser and the unit checker that the tests run for real.
TEST_PACKAGES := prometheus prometheus-alertmanager prometheus-node-exporter victoria-metrics chromium systemd \
	redis-server prometheus-redis-exporter postgresql prometheus-postgres-exporter prometheus-blackbox-exporter

# The tests run side by side, so a thread pool in each would only fight for the same cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# The tests start many processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: accuracy simulate demo install servers test test-cluster test-oldest lint dashboards
.NOTPARALLEL:

demo: .venv/.installed
	$(BIN)/kpi-sidecar demo $(ARGS)

install: .venv/.installed
	$(BIN)/python -m sidecar._service.kernels

servers:
	.ci/debian-packages $(TEST_PACKAGES)

test: .venv/.installed-dev servers
	$(ONE_THREAD) $(BIN)/python -m sidecar._service.kernels
	$(ONE_THREAD) $(BIN)/pytest -n $(JOBS) --dist loadfile $(ARGS)

# The chart, with the real helm and a real control plane. With CI set, a missing program fails a test.
test-cluster: .venv/.installed-dev servers $(CLUSTER)/bin/helm
	CI=true PATH="$(abspath $(CLUSTER))/bin:$$PATH" $(BIN)/pytest tests/cluster $(ARGS)

# The wheel, with each dependency at its lower bound. The tests of calendars and query servers come along,
# because a backtest and the demo do not use those libraries.
test-oldest: .venv/.installed-dev servers
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --refresh-package kpi-sidecar '.[dask]'
	$(BIN)/uv pip install --quiet --python $(OLDEST) pytest hypothesis trustme
	$(ONE_THREAD) NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/pytest -p no:cacheprovider \
		tests/oldest tests/calendar tests/sources/test_real_servers.py $(ARGS)

# The promises of docs/alerts.md over many generated scenarios. SEED=N chooses others.
simulate: .venv/.installed-dev
	$(ONE_THREAD) SIMULATED_SCENARIOS=1000 SIMULATION_SEED=$(or $(SEED),1) $(BIN)/pytest tests/simulation --show-capture=no

# Every accuracy figure in the docs, from the data sets that docs/accuracy.md lists. It takes over an hour.
# The held-out models take a quarter of an hour of that, and are kept until the starter model changes.
HELD_OUT := .venv/held-out
BENCHMARK := $(ONE_THREAD) $(BIN)/python -m benchmarks

accuracy: .venv/.installed-dev
	@test -d "$(DATA)/aiops" || { echo "make accuracy needs DATA=FOLDER, laid out as docs/accuracy.md says" >&2; exit 1; }
	test $(HELD_OUT)/done -nt sidecar/_starter/starter.npz || { $(ONE_THREAD) $(BIN)/python -m training "$(DATA)" \
		--out $(HELD_OUT).npz --held-out $(HELD_OUT) && touch $(HELD_OUT)/done; }
	$(BENCHMARK).planted "$(DATA)/wsd"
	$(BENCHMARK).planted "$(DATA)/vms" "$(DATA)/asd" --role resource
	$(BENCHMARK).incidents "$(DATA)/asd"
	$(BENCHMARK).incidents "$(DATA)/smd"
	$(BENCHMARK).accuracy "$(DATA)/aiops" --held-out $(HELD_OUT) --each-file $(ARGS)
	$(BENCHMARK).accuracy "$(DATA)/wsd" --train-fraction 0.6 $(ARGS)
	$(BENCHMARK).accuracy "$(DATA)/cloud" --held-out $(HELD_OUT) $(ARGS)
	$(BENCHMARK).budget "$(DATA)/vms"
	$(BENCHMARK).transfer "$(DATA)/wsd"
	$(BENCHMARK).fleet "$(DATA)/wsd"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

dashboards: .venv/.installed-dev
	$(BIN)/python -m grafana.build

# LightGBM links against libgomp, and Debian's Python comes without the means to make a venv.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kpi-sidecar needs Python 3.11 or later: make PYTHON=python3.11")'
	.ci/debian-packages libgomp1 $$($(PYTHON) -c 'import ensurepip' 2>/dev/null || echo python3-venv)
	$(PYTHON) -m venv .venv

$(CLUSTER)/bin/helm: | $(BIN)/pip
	@command -v micromamba >/dev/null || { echo "make test-cluster needs micromamba, to install Kubernetes from conda-forge" >&2; exit 1; }
	micromamba create --yes --quiet --prefix $(abspath $(CLUSTER)) --override-channels --channel conda-forge \
		kubernetes-helm kubernetes-server kubernetes-client etcd

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --quiet --editable .
	touch $@

# Most installed modules are never imported, so each is compiled on first use.
.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/.installed
