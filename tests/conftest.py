import contextlib
import functools
import gc
import os

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")

# The tests mostly wait for the compiler, and code that is not optimised takes a quarter of the
# time to compile. The first setting is for jaxfish's kernels, and the flags for a bare `jax.jit`.
# Both are in the environment, so that they reach the tests' subprocesses.
os.environ["JAXFISH_ROUGH"] = "1"
ROUGH_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 12):
    ROUGH_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(ROUGH_FLAGS))

# The flags are part of the cache's key, which is read when jaxfish is imported.
import jaxfish as jf  # noqa: E402
from tests import cases  # noqa: E402

gc.set_threshold(700, 10, 1000)  # JAX keeps so many objects that a search of them all is slow

LONGEST = "test_lime_history.py::test_agrees_with_tmb"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start the slow tests that stand alone early, so that no core is left with one at the end."""
    for item in items:
        samples = "monkfish_posterior" in item.fixturenames  # which takes a minute
        if samples or item.get_closest_marker("long") or item.get_closest_marker("public"):
            item.add_marker(pytest.mark.slow)

    def is_slow_and_alone(item):
        return bool(item.get_closest_marker("slow") and not item.get_closest_marker("xdist_group"))

    items.sort(key=lambda item: (LONGEST in item.nodeid, is_slow_and_alone(item)), reverse=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Compile as for a user in a test that is marked so, and in the fixtures that it sets up."""
    with pytest.MonkeyPatch.context() as patch:
        if item.get_closest_marker("optimised"):
            patch.delenv("JAXFISH_ROUGH")
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One fresh cache for the run, shared by its workers and their subprocesses.

    JAXFISH_TEST_CACHE names another, so that several runs can share it.
    """
    base = tmp_path_factory.getbasetemp()
    fresh = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXFISH_CACHE", os.environ.get("JAXFISH_TEST_CACHE", str(fresh)))
        yield


@pytest.fixture(scope="session")
def lime_fit():
    """The fit of a reference case by name, made once."""

    @functools.cache
    def fitted(name):
        case = cases.load("lime", name)
        return jf.fit(cases.lime_model(case), cases.lime_data(case))

    return fitted


@pytest.fixture(scope="session")
def monkfish_posterior():
    return cases.monkfish().sample()


@pytest.fixture
def compilations():
    """A context in which JAX's own compilation events are collected in a list."""

    @contextlib.contextmanager
    def watching():
        events = []

        def record(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                events.append(details)

        jax.monitoring.register_event_duration_secs_listener(record)
        try:
            yield events
        finally:
            jax.monitoring.unregister_event_duration_listener(record)

    return watching
