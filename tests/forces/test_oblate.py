import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_legendre

import jaxsplit as js
from jaxsplit import forces, potentials

pytestmark = pytest.mark.unoptimized
MASSES, AXIS = np.array([0.3, 2.0, 0.0, 0.1]), np.array([1.0, -2.0, 2.0])
X = np.array([[1.0, 0.2, -0.4], [0.1, 0.3, 0.2], [0.1, 0.3, 0.2] + AXIS / 3, [-1.0, 2.0, 0.5]])


def push(masses, x, force):
    state = js.State(x, 0 * x)
    return js.accelerations(js.nbody(masses, G=3.0, extra=force), state) - js.accelerations(
        js.nbody(masses, G=3.0), state
    )


def test_the_bulge_pulls_down_the_slope_of_legendres_series_and_its_body_recoils():
    def depth(x):
        r = np.linalg.norm(x - X[1], axis=-1)
        sine = (x - X[1]) @ AXIS / (3 * r)
        zonal = (j * (0.5 / r) ** n * eval_legendre(n, sine) for n, j in ((2, 0.1), (4, -0.3)))
        return 3 * 2 / r * sum(zonal)

    found, others = push(MASSES, X, forces.oblateness(1, 0.5, 0.1, -0.3, AXIS)), np.array([0, 2, 3])
    shifts = 1e-6 * np.eye(3)
    wanted = (depth(X[others, None] - shifts) - depth(X[others, None] + shifts)) / 2e-6
    np.testing.assert_allclose(found[others], wanted, atol=1e-9)
    np.testing.assert_allclose(MASSES @ found, 0, atol=1e-14)


def test_in_a_plane_the_bodies_are_on_the_equator():
    found = push(np.array([1.0, 0.0]), np.array([[1.0, 1], [1, 3]]), forces.oblateness(0, 1, 0.1))
    np.testing.assert_allclose(found, [[0, 0], [0, -1.5 * 3 * 0.1 / 16]], atol=1e-15)


@pytest.mark.slow
def test_its_derivatives_are_finite_on_the_pole_and_it_keeps_float32():
    def total(force, x):
        return jnp.sum(js.accelerations(js.nbody(MASSES, extra=force), js.State(x, x)) ** 2)

    force = forces.oblateness(1, 0.5, 0.1, -0.3, AXIS)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(force, np.float32(X))
    assert value.dtype == np.float32
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(slopes))


@pytest.mark.slow
def test_the_node_and_the_pericentre_turn_at_their_known_rates_about_a_moving_star():
    masses, e, inc, j2, turns = [1.0, 0.1], 0.3, 0.5, 1e-4, 20
    start = js.orbits.from_planets(masses, a=1.0, e=e, inc=inc)
    start = js.State(start.x + 5 * AXIS, start.v + 0.2 * X[0])
    system = js.planetary(masses, extra=forces.oblateness(0, 0.2, j2))
    end = js.integrate(system, start, turns * 2 * np.pi / 1.1**0.5, dt=0.05)
    found = js.orbits.to_elements(1.1, end.x[1] - end.x[0], end.v[1] - end.v[0])
    angle = turns * 2 * np.pi * j2 * (0.2 / (1 - e * e)) ** 2
    wanted = -1.5 * angle * np.cos(inc), 0.75 * angle * (5 * np.cos(inc) ** 2 - 1)
    np.testing.assert_allclose(np.sin([found.node, found.peri]), wanted, rtol=1e-3)


def test_a_bulge_left_at_the_origin_is_refused_but_a_whole_planet_there_is_not():
    bulge = forces.from_potential(potentials.j2(1.0, 0.005, 1e-5))
    for extra in bulge, bulge + forces.linear_drag(1.0), bulge + (lambda t, x, v: -v):
        with pytest.raises(ValueError, match=r"forces\.oblateness"):
            js.nbody([1.0, 1e-3], extra=extra)
    with pytest.raises(TypeError, match=r"forces\.oblateness"):
        js.planetary([1.0, 1e-3], extra=bulge.potential)
    js.nbody([1e-4, 1e-3], extra=bulge + forces.from_potential(potentials.point_mass(1.0)))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="there are 4 bodies"):
        push(MASSES, X, forces.oblateness(4, 1.0, 0.1))
    with pytest.raises(ValueError, match="not all 0"):
        forces.oblateness(0, 1.0, 0.1, axis=(0, 0, 0))
    with pytest.raises(ValueError, match=r"as extra=.*potentials\.j2"):
        forces.oblateness(0, 1.0, 0.1)(0.0, X, X)
