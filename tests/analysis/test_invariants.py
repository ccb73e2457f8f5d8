import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, gravity

import jaxsplit as js
from jaxsplit.state import Fates


@pytest.mark.slow
def test_masses_other_than_one_do_not_confuse_velocity_and_momentum():
    masses = np.array([4.0, 0.25])
    system = js.conservative(lambda t, x: jnp.sum(x**2) / 2, mass=masses)
    start, ts = js.State(np.eye(2), [[0, 1], [3, 0]]), np.array([0.0, 1.0, 2.5])
    run = js.integrate(system, start, ts, dt=0.05)
    angle = ts[:, None, None] / np.sqrt(masses)[:, None]
    wanted = start.v * np.cos(angle) - start.x * np.sin(angle) / np.sqrt(masses)[:, None]
    np.testing.assert_allclose(run.v, wanted, atol=1e-12)
    np.testing.assert_allclose(js.momentum(system, run), masses @ wanted, atol=1e-12)
    np.testing.assert_allclose(js.energy(system, run), 1 + 2 + 9 / 8, rtol=1e-12)
    np.testing.assert_allclose(js.angular_momentum(system, run), 4 - 0.75, rtol=1e-12)


def test_invariants_of_softened_bodies_in_three_dimensions():
    system = js.nbody([2.0, 3.0], G=5.0, softening=4.0)
    state = js.State([[0, 0, 0], [0, 0, 3]], [[0, 0, 0], [1, 2, 0]])
    assert js.energy(system, state) == pytest.approx(7.5 - 6)
    assert js.angular_momentum(system, state).tolist() == [-18, 9, 0]


def test_energy_of_a_system_without_a_potential_is_refused():
    with pytest.raises(TypeError, match="use conservative"):
        js.energy(js.newtonian(gravity, 1.0), CIRCLE)


X, V = np.array([[0.0, 0.0], [2.0, 0.0]]), np.array([[1.0, 2.0], [3.0, 5.0]])
TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])
PULL = np.array([[0.5, 0.0], [-0.25, 0.0]])


@pytest.mark.parametrize(
    ("system", "wanted"),
    [
        (js.newtonian(lambda t, x: -t * x), -3 * X),
        (js.conservative(lambda t, x: jnp.sum(x**2) / 2, mass=4.0), -X / 4),
        (js.velocity_dependent(lambda t, x, v: x - v), X - V),
        (js.linear_in_velocity(lambda t, x: x, lambda t, x: TURN, matrix=True), X + V @ TURN.T),
        (js.particle_sweep(lambda t, x, v, i: x[1 - i] - v[i]), X[::-1] - V),
        (js.nbody([1, 2], extra=lambda t, x, v: -v), PULL - V),
        (js.planetary([1, 2]), PULL),
        (js.regularized(js.nbody([1, 2])), PULL),
    ],
)
def test_accelerations_are_the_right_side_of_the_equation_of_motion(system, wanted):
    np.testing.assert_allclose(js.accelerations(system, js.State(X, V, 3.0)), wanted, atol=1e-15)


def test_accelerations_of_a_system_that_has_none_are_refused_by_name():
    with pytest.raises(TypeError, match="first_order"):
        js.accelerations(js.first_order(lambda t, x: x), js.State(1.0))


@pytest.mark.slow
def test_bodies_that_are_gone_add_nothing():
    gone = np.full((2, 2), np.nan)
    x, v = (np.array([np.r_[a, a + 1], np.r_[a, gone]]) for a in (X, V))
    masses = np.array([[1.0, 1, 1, 1], [1, 2, 0, 0]])
    fates = Fates(np.ones(4), np.array([-1, -1, 1, -1]), np.arange(4) == 3, np.zeros(4))
    run = js.Solution(np.arange(2.0), x, v, np.ones(2, bool), 0, masses=masses, fates=fates)
    for quantity in (js.energy, js.momentum, js.angular_momentum):
        wanted = quantity(js.nbody([1, 2]), js.State(X, V))
        np.testing.assert_allclose(quantity(js.nbody(masses[0]), run)[1], wanted, rtol=1e-14)
    np.testing.assert_allclose(js.accelerations(js.nbody(masses[0]), run)[1], np.r_[PULL, gone])


def test_a_traced_negative_mass_gives_no_energy():
    energy = jax.jit(lambda m: js.energy(js.nbody([1.0, m]), js.State(X, 0 * V)))
    assert np.isnan(energy(-2.0)) and energy(2.0) == pytest.approx(-1)
