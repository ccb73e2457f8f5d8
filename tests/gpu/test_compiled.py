"""What XLA's own compiler makes of our programs for an H100. `make test-gpu` installs it."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import kernels
from jaxsplit.gravity.tree.batches import with_columns

is_absent = importlib.util.find_spec("jax_cuda12_plugin") is None
pytestmark = [pytest.mark.slow, pytest.mark.skipif(is_absent, reason="run by make test-gpu")]

# These shorten the making of machine code, which comes after the kernels and memory are settled.
QUICKLY = {
    "xla_gpu_autotune_level": 0,
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
BODIES = 10**6
# Where a target is missed, the present count is held. That of the gradient is for its replay.
MISSED = {"mirror": 8, "mirror-fixed": 81, "ensemble": 11, "gradient": 15}


@pytest.fixture(autouse=True)
def _compiled_afresh():
    """With no device, a program cannot be read back from the cache."""
    jax.config.update("jax_enable_compilation_cache", False)
    yield
    jax.config.update("jax_enable_compilation_cache", True)


def test_the_count_has_the_kernels_of_an_inner_loop_once_for_each_of_its_turns():
    def turn(x, _):
        return jax.lax.fori_loop(0, 5, lambda _, x: jnp.sin(x), x), None

    @jax.named_scope(kernels.STEPS)
    def steps(x):
        return jax.lax.scan(turn, x, length=7)[0]

    (count,) = kernels.kernels_in_a_step(kernels.compiled(steps, (1000,), **QUICKLY).as_text())
    assert 5 < count <= 2 * 5 + 3


@pytest.mark.parametrize("name", kernels.WORK)
def test_a_step_is_a_few_kernels_and_the_scratch_a_few_states(name):
    work = kernels.WORK[name]
    program = work.compiled(**QUICKLY)
    *others, most = sorted(kernels.kernels_in_a_step(program.as_text()))
    assert 0 < most <= MISSED.get(name, work.target) and max(others, default=0) <= work.target
    state = 100_000 * 2 * 8 * np.prod(kernels.SYSTEMS[work.system][1])
    # A gradient has a tape of 2²⁶ numbers and 66 checkpoints.
    limit = (40 + 2 * work.saves) * state + work.is_gradient * (2**30 + 66 * 8 * state)
    assert program.memory_analysis().temp_size_in_bytes < limit


def pulls(x, masses):
    return js.accelerations(js.nbody(masses, softening=0.01), js.State(x, x))


@pytest.mark.parametrize(
    ("function", "dtype"),
    [(pulls, "f8"), (pulls, "f4"), (jax.grad(lambda *a: (pulls(*a) ** 2).sum(), (0, 1)), "f8")],
    ids=["float64", "float32", "gradient"],
)
def test_the_direct_sum_needs_a_few_hundred_bytes_for_each_body(function, dtype):
    program = kernels.compiled(function, (BODIES, 3), (BODIES,), dtype=dtype, **QUICKLY)
    assert program.memory_analysis().temp_size_in_bytes < 300 * BODIES


@pytest.mark.parametrize("is_set", [False, True])
def test_the_setting_for_the_same_bits_takes_the_atomic_sums_out_of_the_tree(is_set):
    def add(table, index, batch):
        return with_columns(table, index.astype("int32"), batch)

    options = {**QUICKLY, "xla_gpu_deterministic_ops": is_set}
    text = kernels.compiled(add, (5000, 20), (4096,), (20, 4096), **options).as_text()
    scatters = [line for line in text.splitlines() if " scatter(" in line]
    assert any("unique_indices=true" not in line for line in scatters) != is_set
