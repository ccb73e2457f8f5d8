"""Each system of the contract suite in both precisions, on a GPU."""

import jax
import numpy as np
import pytest
from convergence import dop853, flat
from systems.test_contract import CASES, set_up, start_of

import jaxsplit as js

on_cpu = jax.default_backend() == "cpu"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(on_cpu, reason="there is no GPU")]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-10), ("float32", 1e-4)])
def test_a_batch_is_within_ten_tolerances_of_scipy(name, dtype, tol):
    case, start = CASES[name], start_of(CASES[name])
    knobs = np.tile(np.array([1, 1, start.t], dtype), (3, 1))
    ends = jax.jit(jax.vmap(lambda k: js.integrate(*set_up(name, k), k[2] + case.span, tol=tol)))(
        knobs
    )
    found = flat(jax.tree.map(lambda a: a[-1], ends))
    assert ends.x.dtype == dtype
    np.testing.assert_allclose(
        found, dop853(case.equation, start, start.t + case.span), rtol=0, atol=10 * tol
    )
