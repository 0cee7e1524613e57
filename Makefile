PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Compiling is most of the tests' time. It is faster if glibc keeps the memory that it frees,
# and if JAX stores no traceback with each operation.
M = glibc.malloc
KEEP = $M.top_pad=268435456:$M.trim_threshold=4000000000:$M.mmap_threshold=33554432
REUSE = $M.hugetlb=1:$M.tcache_count=4000:$M.mxfast=160
TUNED = GLIBC_TUNABLES=$(KEEP):$(REUSE) JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0
# Dozens of processes import the package and the tests, so their bytecode is kept.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = $(TUNED) $(BIN)/python -m pytest -n auto

.PHONY: demo test test-slow test-contract test-floors check docs pictures benchmark gpu

demo: $(VENV)/.installed
	$(BIN)/python examples/boarding_school.py

test: $(VENV)/.installed-dev
	JAXEPI_QUICK=1 $(PYTEST) --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-dev
	JAXEPI_QUICK=1 $(PYTEST) --dist worksteal -m "slow and not contract"

test-contract: $(VENV)/.installed-dev
	$(PYTEST) --dist loadgroup -m "contract and defaults"
	JAXEPI_QUICK=1 $(PYTEST) --dist loadgroup -m "contract and not defaults"

# The quick tests, with each dependency held to the oldest version that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv $(VENV)-floors
	sed -n 's/^ *"\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > $(VENV)-floors/floors.txt
	$(VENV)-floors/bin/pip install --quiet --requirement $(VENV)-floors/floors.txt --editable '.[test]'
	JAXEPI_QUICK=1 $(TUNED) $(VENV)-floors/bin/python -m pytest -n auto --dist worksteal -m "not slow"

check: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.installed-dev
	$(BIN)/python tools/pictures.py $(NAMES)

# The peers get an environment of their own. One that fails to install is reported absent.
benchmark:
	$(PYTHON) -m venv $(VENV)-benchmark
	$(VENV)-benchmark/bin/pip install --quiet --editable .
	for peer in EoN numba numpyro pypomp rebop starsim; do $(VENV)-benchmark/bin/pip install --quiet $$peer; done; true
	$(VENV)-benchmark/bin/python -m benchmarks $(WORKLOADS)
	$(VENV)-benchmark/bin/python -m benchmarks.first_fit
	$(VENV)-benchmark/bin/python -m benchmarks.measles
	$(VENV)-benchmark/bin/python -m benchmarks.wide_ode
	$(VENV)-benchmark/bin/python -m benchmarks.gradients
	$(VENV)-benchmark/bin/python -m benchmarks.default_step
	$(VENV)-benchmark/bin/python -m benchmarks.many_states
	$(VENV)-benchmark/bin/python -m benchmarks.huge_lattice
	$(PYTHON) -m venv $(VENV)-summer
	$(VENV)-summer/bin/pip install --quiet summerepi2; true
	SUMMER_PYTHON=$(VENV)-summer/bin/python $(VENV)-benchmark/bin/python -m benchmarks.country

# On a GPU, in the environment that has jaxepi[cuda,test]. CuPy and pypomp add two peers.
ON_GPU = tests/kernels tests/numerics tests/methods/test_chain.py tests/methods/test_gillespie.py \
	tests/methods/test_ode.py tests/inference/test_particles.py tests/inference/test_uncertainty.py
gpu:
	$(PYTHON) -c 'import jax, cuda.core; jax.devices("cuda")'
	$(PYTHON) -m pytest -q -n auto --dist worksteal $(ON_GPU) -m "not slow or kernels"
	$(PYTHON) -m benchmarks.gpu $(WORKLOADS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
