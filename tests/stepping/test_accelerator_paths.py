"""The loops that only a GPU or TPU would get, run here on the CPU against independent results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import jaxsplit as js
from jaxsplit.gravity import pairs
from jaxsplit.tracing import kernel


@pytest.fixture
def _as_on_an_accelerator():
    def lower_with(run):
        mlir.register_lowering(kernel.kernel_p, mlir.lower_fun(run, multiple_results=True), "cpu")

    lower_with(kernel.run_whole)
    yield
    lower_with(kernel.run_in_tiles)


@pytest.mark.usefixtures("_as_on_an_accelerator")
def test_steps_taken_in_blocks_give_the_closed_form_and_its_derivatives():
    def final(k, t):
        system = js.newtonian(lambda t, x: -k * x)
        return js.integrate(system, js.State(1.0, 0.0), t, dt=0.01, method="rkn6").x

    # A block is five steps of this method. These spans end inside one, and differ between orbits.
    k, t = jnp.ones(3), jnp.array([0.035, 1.234, -0.77])
    both = jax.vmap(lambda k, t: (*jax.value_and_grad(final)(k, t), jax.jacfwd(final)(k, t)))
    x, backward, forward = jax.jit(both)(k, t)
    np.testing.assert_allclose(x, np.cos(t), rtol=1e-12)
    np.testing.assert_allclose([backward, forward], [-t * np.sin(t) / 2] * 2, rtol=1e-11)


def test_pair_sum_over_blocks_of_sources_is_the_whole_sum():
    targets, sources = np.linspace(0, 1, 7), np.linspace(2, 3, 600)

    def in_blocks(targets, sources):
        size = pairs._ACCELERATOR_BLOCK
        return pairs._block_by_block(pairs._dense, size, lambda a, b: 1 / (b - a), targets, sources)

    wanted = np.sum(1 / (sources - targets[:, None]), axis=1)
    np.testing.assert_allclose(jax.jit(in_blocks)(targets, sources), wanted, rtol=1e-13)
