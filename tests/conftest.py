import gc
import os

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache

# Tests run with XLA's default settings, as users do, unless this asks for quick compiling.
QUICK = bool(os.environ.get("JAXEPI_QUICK"))

if QUICK and jax.__version_info__ < (0, 11):
    # XLA's older code generator halves the time to compile, and with a worker on each
    # core, splitting a program among threads only adds work.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers share a GPU.
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def _shared_programs(tmp_path_factory):
    # Modules, and the workers of one run, compile many of the same programs.
    if QUICK and "PYTEST_XDIST_WORKER" in os.environ:
        folder = tmp_path_factory.getbasetemp().parent / "programs"
        compilation_cache.reset_cache()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    # Tracing makes objects by the million, and the collector took a tenth of the time.
    gc.freeze()
    gc.set_threshold(100_000, 20, 50)


def pytest_runtest_setup(item):
    other = jax.default_backend() != "cpu" or os.environ.get("JAXEPI_KERNELS") == "host"
    if other and item.get_closest_marker("cpu_form"):
        pytest.skip("it tests the form for a CPU")


@pytest.fixture
def accelerator(monkeypatch):
    """Take the forms for a GPU, whatever the device."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _optimisation(request):
    # Tiny runs spend their time compiling, so they may skip LLVM's passes.
    marks = {mark.name for mark in request.node.iter_markers()}
    tiny = getattr(request.module, "TINY_RUNS", "tiny" in marks)
    tiny = QUICK and tiny and "optimised" not in marks
    jax.config.update("jax_disable_most_optimizations", tiny)


@pytest.fixture(autouse=True, scope="module")
def _compiled_programs():
    yield
    # Thousands of live programs would exhaust the process's memory mappings.
    jax.clear_caches()
    gc.collect()
