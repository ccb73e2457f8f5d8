import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close

from jaxsplit.gravity.direct import Gravity


def wells(gm, softening, x):
    """The potential at each body, from all N² pairs at once."""
    own = np.eye(len(x))
    squares = (
        jnp.sum((x[None] - x[:, None]) ** 2, -1) + (softening[:, None] ** 2 + softening**2) / 2
    )
    return -((1 - own) / jnp.sqrt(squares + own)) @ gm


@pytest.mark.parametrize("count", [5, 70])
def test_a_pairs_softening_squared_is_the_mean_of_the_two_squares(count):
    random = np.random.default_rng(0)
    (gm, softening), x = random.uniform(0.1, 1, (2, count)), random.normal(size=(count, 3))

    @jax.jit
    def both(gm, softening, x):
        gravity = Gravity(gm, softening, range(count))
        force = -jax.grad(lambda x: gm @ wells(gm, softening, x) / 2)(x)
        wanted = wells(gm, softening, x), force / gm[:, None]
        return (gravity.potentials(x), gravity.accelerations(x)), wanted

    assert_close(*both(gm, softening, x), 1e-13)
