import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from jaxsplit.warn import warn_once_of_float32

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# Compiling is most of the tests' time. Workers, child processes and later runs share its results.
CACHE = Path(__file__).parents[1] / ".jax_cache"
for name, value in {
    "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(CACHE)),
    "jax_persistent_cache_min_compile_time_secs": 0.05,
    "jax_traceback_in_locations_limit": 0,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
jax.devices()  # start JAX now, so that no example's use_all_cores() changes it for later tests

# Tracing makes many small objects, and collecting them at the usual rate slows the suite.
gc.set_threshold(50_000, 20, 100)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

pytest_plugins = ["stored_runs"]

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _float32_is_news_again():
    warn_once_of_float32.cache_clear()


@pytest.fixture(autouse=True)
def _native_code_has_no_fault(caplog):
    """XLA would take over, and the test would pass."""
    yield
    faults = [r for r in caplog.get_records("call") if r.name == "jaxsplit" and r.exc_info]
    if faults:
        raise faults[0].exc_info[1]


@pytest.fixture(scope="session")
def data_file():
    """Find a file of published data, which the repository does not hold, or skip the test."""

    def find(name):
        path = Path(os.environ.get("JAXSPLIT_DATA", DATA)) / name
        if not path.exists():
            pytest.skip(f"the published data file {name} is absent; JAXSPLIT_DATA names its folder")
        return path

    return find


@pytest.fixture
def compiles():
    """A list that gains an entry whenever a program is compiled, or fetched from the cache."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


# Part of the key of JAX's caches, so that no other test is handed an unoptimized program.
_is_unoptimized = jax.make_user_context(False)


@pytest.fixture(autouse=True)
def _optimized_unless_marked(request):
    is_marked = request.node.get_closest_marker("unoptimized") is not None
    jax.config.update("jax_disable_most_optimizations", is_marked)
    with _is_unoptimized(is_marked):
        yield
    jax.config.update("jax_disable_most_optimizations", False)
