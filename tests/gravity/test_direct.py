import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import as_on_gpu, lowered_for_gpu
from common import assert_close

import jaxsplit as js
from jaxsplit.gravity import mutual
from jaxsplit.gravity.direct import Gravity


def wells(gm, softening, x):
    """The potential at each body, from all N² pairs at once."""
    own = np.eye(len(x))
    squares = (
        jnp.sum((x[None] - x[:, None]) ** 2, -1) + (softening[:, None] ** 2 + softening**2) / 2
    )
    return -((1 - own) / jnp.sqrt(squares + own)) @ gm


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 70, 300])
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


def pulls(gm, softening, x):
    return Gravity(gm, softening, range(len(x))).accelerations(x)


def pulls_from_one_table(gm, softening, x):
    toward, own = x[None] - x[:, None], np.eye(len(x))
    squares = jnp.sum(toward**2, -1) + softening**2 + own
    return jnp.sum((gm * (1 - own) / squares**1.5)[..., None] * toward, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "d"), [(128, 1), (256, 2), (1031, 3), (130, 4)])
def test_taking_each_pair_once_gives_the_whole_sum_in_any_unit_of_length(count, d, monkeypatch):
    monkeypatch.setattr(mutual, "rsqrt_is_vectorised", lambda: d == 2)  # each processor's form
    random = np.random.default_rng(0)
    gm, x = random.uniform(0.1, 1, count), random.normal(size=(count, d))
    x[0], gm[1:3] = 0, 0
    wanted = np.array(pulls_from_one_table(gm, 0.0, x))
    x[2], wanted[2] = x[1], wanted[1]  # two bodies without mass may coincide
    for scale in 1e-40, 1.0, 1e40:
        assert_close(jax.jit(pulls)(gm, 0.0, scale * x) * scale**2, wanted, 1e-11)
    assert_close(as_on_gpu(pulls)(gm, 0.0, x), wanted, 1e-11)


@pytest.mark.slow
def test_derivatives_by_mass_softening_and_position_are_those_of_the_whole_sum():
    random = np.random.default_rng(0)
    point = random.uniform(0.1, 1, 130), 0.1, random.normal(size=(130, 2))

    def slopes(accelerations):
        gradient = jax.grad(lambda p: jnp.sum(jnp.sin(accelerations(*p) / 100)))
        return jax.jit(lambda p: jax.jvp(gradient, (p,), (jax.tree.map(jnp.cos, p),)))(point)

    assert_close(slopes(pulls), slopes(pulls_from_one_table), 1e-11)


@pytest.mark.parametrize(
    ("dtype", "is_each_soft"),
    [("float32", False), pytest.param("float64", True, marks=pytest.mark.slow)],
)
def test_on_a_gpu_no_array_in_the_gradient_of_a_run_grows_faster_than_n(dtype, is_each_soft):
    count = 65_536
    lengths = np.full(count, 0.1, dtype) if is_each_soft else np.array(0.1, dtype)
    system = js.nbody(np.ones(count, dtype), softening=lengths)
    gradient = jax.grad(lambda x: js.integrate(system, js.State(x, x), 1.0, dt=0.01).x.sum())
    text = lowered_for_gpu(gradient, jax.ShapeDtypeStruct((count, 3), dtype)).mlir_module()
    shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", text))
    assert 3 * count <= max(math.prod(map(int, s.split("x"))) for s in shapes) <= 1000 * count
