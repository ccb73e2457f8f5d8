"""A region has the values, the batches and the derivatives of the function that it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close

from jaxsplit.backends.lowering import native_allowed
from jaxsplit.tracing.region import as_region

A, X = np.array([0.5, -1.2]), np.random.default_rng(0).uniform(0.5, 2, (3, 2))


def plain(a, x):
    """Results that depend on both arguments, on one, on none, and one that is no float."""
    return jnp.sin(a * x).sum() * x, a**3, jnp.ones(2), (x > 1).sum()


def whole(a, x):
    return as_region(plain, a, x)


def loss(function):
    def total(a, xs):
        both, shared, constant, count = jax.vmap(function, (None, 0), (0, None, None, 0))(a, xs)
        return (both**2).sum() * count.sum() + (shared * constant).prod()

    return total


TRANSFORMS = {
    "nested vmap": lambda f: jax.vmap(jax.vmap(f, (None, 0)), (1, None))(X.T, X[::-1]),
    "gradient of a batch with shared results": lambda f: jax.grad(loss(f), (0, 1))(A, X),
    "Jacobians in a batch": lambda f: jax.vmap(
        lambda x: [way(lambda a: f(a, x)[:3])(A) for way in (jax.jacfwd, jax.jacrev)]
    )(X),
    "Hessian": lambda f: jax.hessian(loss(f))(A, X),
    "empty batch": lambda f: [a.sum() + 1 for a in jax.vmap(f, (None, 0))(A, X[:0])],
}


@pytest.mark.unoptimized
@pytest.mark.parametrize(
    "is_allowed", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["native", "XLA"]
)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transformed_region_is_the_transformed_function(name, is_allowed):
    with native_allowed(is_allowed):
        found = jax.jit(lambda: TRANSFORMS[name](whole))()
    assert_close(found, jax.jit(lambda: TRANSFORMS[name](plain))(), 1e-14)


@pytest.mark.unoptimized
def test_a_region_may_close_over_what_is_differentiated():
    slope = jax.jit(jax.grad(lambda a: as_region(lambda x: (a * a * x).sum(), X)))(3.0)
    assert slope == pytest.approx(6 * X.sum(), rel=1e-15)


@pytest.mark.unoptimized
def test_a_result_that_is_not_used_brings_no_nan_into_a_gradient():
    assert jax.jit(jax.grad(lambda x: as_region(lambda x: (2 * x, jnp.sqrt(x)), x)[0]))(0.0) == 2
