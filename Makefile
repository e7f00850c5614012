PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
PEERS := $(VENV)/.peers
BENCHMARKS := $(addprefix bench-,sparse large cold refit rivals routes jumps hierarchical multilevel structure heredity families finemapping loci summary-statistics chains)
# One thread a process: the tests run in parallel, on small matrices.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal
# Most of a quick test under JAX is compiling, and these shorten that. The slow tests and
# `make test-newest` compile as users do.
QUICK_XLA := --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 \
	--xla_llvm_disable_expensive_passes=true

# For `make check`: every layer once, with few runs that compile.
CHECKED := tests/inputs tests/core/test_tableau.py tests/core/test_likelihoods.py \
	tests/results/test_summary.py tests/results/test_api_page.py tests/runners/test_cases.py \
	tests/routes/test_joint_distribution.py

PAPER_PLOTS := cancer correlated-running correlated-violins health hospital runtime

.PHONY: demo lint check test test-newest test-slow test-gpu calibration bench bench-gpu $(BENCHMARKS)
.PHONY: docs figures figures-paper figures-examples figures-calibration

demo: $(READY)
	$(BIN)/python examples/hospital.py --framework numpyro
	$(BIN)/python examples/hospital.py --framework pyro

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

check: lint
	XLA_FLAGS="$(QUICK_XLA)" $(PYTEST) $(CHECKED)

test: lint
	XLA_FLAGS="$(QUICK_XLA)" $(PYTEST)

test-newest:
	.ci/newest

test-slow: $(READY)
	$(PYTEST) -m slow

test-gpu: $(READY)
	$(BIN)/pytest -m gpu -rs tests/gpu $(ARGS)

calibration: $(READY)
	$(PYTEST) -m slow tests/sampling/test_calibration.py tests/results/test_calibration.py

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

# Plots and the tutorial's output are replaced in docs/. The numbers behind the tables of
# docs/paper.md and docs/results.md are left in figures/, to be read into those pages.
figures: figures-paper figures-examples figures-calibration

figures-paper: $(READY)
	mkdir -p figures
	$(BIN)/python examples/correlated.py --full --sizes 32x32 128x128 >figures/correlated.txt
	$(BIN)/python examples/correlated.py --full --sizes 512x1024 --chains 10 \
		--output figures/middle >figures/correlated-middle.txt
	$(BIN)/python examples/correlated.py --full --sizes 512x4096 --chains 5 \
		--output figures/wide >figures/correlated-wide.txt
	$(BIN)/python examples/runtime.py --full --warmup 100 --draws 300 >figures/runtime.txt
	$(BIN)/python examples/cancer.py --warmup 25000 --draws 250000 >figures/cancer.txt
	for name in hospital health; do \
		$(BIN)/python examples/$$name.py >figures/$$name.txt || exit; \
		$(BIN)/python examples/$$name.py --full --output figures/full >figures/$$name-full.txt \
		|| exit; done
	cp $(PAPER_PLOTS:%=figures/%.png) docs/figures

figures-examples: $(READY)
	MPLBACKEND=Agg $(BIN)/python tools/printed.py docs/tutorial.md
	$(BIN)/python examples/plink.py --output docs/figures --scratch figures

figures-calibration: $(READY)
	mkdir -p figures
	$(PYTEST) -m "slow or not slow" -rP tests/results/test_calibration.py \
		>figures/calibration.txt

bench: $(BENCHMARKS)

bench-sparse: $(PEERS)
	$(BIN)/python -m benchmarks.compare $(ARGS)

bench-large: $(PEERS)
	$(BIN)/python -m benchmarks.large efficiency
	$(BIN)/python -m benchmarks.large passes
	$(BIN)/python -m benchmarks.scale million

bench-rivals: $(READY)
	$(BIN)/python -m benchmarks.scale agreement $(ARGS)

bench-cold bench-refit bench-routes bench-jumps bench-hierarchical bench-multilevel bench-structure bench-families \
bench-heredity bench-chains: bench-%: $(READY)
	$(BIN)/python -m benchmarks.$* $(ARGS)

bench-finemapping bench-loci bench-gpu: bench-%: $(PEERS)
	$(BIN)/python -m benchmarks.$* $(ARGS)

bench-summary-statistics: $(PEERS)
	$(BIN)/python -m benchmarks.summary_statistics $(ARGS)

# millipede pins a polyagamma that no longer builds, and runs with a later one.
$(PEERS): $(READY)
	$(BIN)/pip install --quiet -c requirements.txt numba==0.68.1 polyagamma==2.0.2 pysusie==0.1.0
	$(BIN)/pip install --quiet --no-deps millipede-regression==0.1.7
	touch $@

$(READY): requirements.txt pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r requirements.txt
	$(BIN)/pip install --quiet --no-deps -e .
	touch $@
