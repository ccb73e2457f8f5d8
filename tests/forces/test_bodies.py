"""The forces in extra= see the bodies as they are now, through mergers and escapes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit import forces, potentials
from jaxsplit.state import Fates

G, C = 2.0, 30.0
MASSES = np.array([1.0, 1e-3, 2e-3, 4e-3, 5e-3, 3e-3, 0.0])
CHARGES = np.array([0.1, 1e-3, -3e-3, 2e-3, 1e-3, 1e-3, 0.0])
X, V = np.random.default_rng(0).normal(size=(2, 7, 3))
HALO = potentials.plummer(3.0, 2.0)


def own(t, x, v, masses):
    return 1e-2 * (masses @ v - v)


def every_force(masses, charges, bulges):
    """One of each, as a user would build it for just these bodies."""
    made = [
        forces.relativity(G * masses, C),
        forces.post_newtonian(G * masses[0], C),
        forces.lorentz(charges / np.where(masses > 0, masses, 1), magnetic=[0.1, 0.2, 0.3]),
        forces.migration(50.0, 20.0, 10.0),
        forces.outgassing(0.1 * (masses == 0), 0.2 * (masses == 0)),
        forces.dynamical_friction(G * masses, HALO, dispersion=0.5) + forces.from_potential(HALO),
        forces.linear_drag(0.1) + forces.quadratic_drag(0.1) + own,
    ]
    return sum(made + [forces.oblateness(body, 0.3, 0.1, -0.05, (1, 2, 3)) for body in bulges])


def after(partner, escaped):
    """A state as a run leaves it, with these fates."""
    partner, escaped = np.array(partner), np.isin(np.arange(7), escaped)
    is_gone = escaped | (partner >= 0)
    x, v = (np.where(is_gone[:, None], np.nan, u) for u in (X, V))
    return js.State(x, v, 0.0, Fates(np.where(is_gone, -1.0, np.nan), partner, escaped, 0 * MASSES))


def merging(extra):
    return js.nbody(MASSES, G=G, extra=extra, radii=0.0, collisions="merge", max_distance=1e3)


@pytest.mark.unoptimized
def test_after_mergers_and_an_escape_each_force_is_that_of_the_bodies_that_are_left():
    # Body 1 has joined the star, 5 has joined 3 and then 2, and 4 has escaped.
    state, left = after([-1, 0, -1, 2, -1, 3, -1], [4]), [0, 2, 6]
    masses, charges = (np.array([a[:2].sum(), a[[2, 3, 5]].sum(), 0]) for a in (MASSES, CHARGES))
    fresh = js.nbody(masses, G=G, extra=every_force(masses, charges, [0, 1]))
    wanted = js.accelerations(fresh, js.State(X[left], V[left]))
    stale = every_force(MASSES, CHARGES, [0, 2, 3, 4])
    found = js.accelerations(merging(lambda t, x, v: stale(t, x, v)), state)
    np.testing.assert_allclose(found[np.array(left)], wanted, rtol=1e-12)


@pytest.mark.unoptimized
def test_a_star_that_has_escaped_leaves_no_force_behind():
    central = forces.post_newtonian(G, C) + forces.migration(1.0, 1.0) + forces.oblateness(0, 9, 1)
    system = merging(central + forces.outgassing(1.0 * (MASSES == 0), m=0, k=0))
    wanted = js.accelerations(js.nbody(MASSES[1:], G=G), js.State(X[1:], V[1:]))
    np.testing.assert_allclose(js.accelerations(system, after([-1] * 7, [0]))[1:], wanted, 1e-13)


@pytest.mark.unoptimized
def test_a_force_built_from_the_present_masses_does_not_grow_twice():
    def anew(t, x, v, *, masses):
        return forces.post_newtonian(G * masses[0], C)(t, x, v)

    state = after([-1, 0, -1, -1, -1, -1, -1], [])
    built, kept = (js.accelerations(merging(f), state) for f in (anew, forces.post_newtonian(G, C)))
    np.testing.assert_allclose(built, kept, rtol=1e-13)


def test_what_cannot_follow_the_masses_says_so():
    force, state = forces.relativity(G * MASSES, C), js.State(X, V)
    with pytest.warns(RuntimeWarning, match=r"keeps its gm.*extra\(t, x, v, masses\)"):
        system = merging(lambda t, x, v: force(t, x - x[0], v))
        jax.eval_shape(lambda: js.accelerations(system, state))
    with pytest.warns(RuntimeWarning, match="not the first body's"):
        merging(forces.post_newtonian(1.0, C))
    with pytest.raises(TypeError, match="wrong signature.*masses"):
        merging(lambda t, x, v, mass: v)


@pytest.mark.unoptimized
def test_masses_that_a_function_already_has_are_left_alone():
    pair = js.State(np.eye(2), np.ones((2, 2)))
    system = js.nbody([0.0, 0.0], extra=functools.partial(own, masses=np.array([3.0, 0.0])))
    np.testing.assert_allclose(js.accelerations(system, pair), 0.02)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_derivative_by_the_masses_reaches_a_relativity_that_was_built_before():
    def pull(star):
        system = js.nbody(jnp.array([star, 0.0]), extra=forces.relativity([1.0, 0.0], 10.0))
        return js.accelerations(system, js.State([[0, 0], [1, 0]], [[0, 0], [0, 1]]))[1, 0]

    assert jax.grad(pull)(2.0) == pytest.approx(-1 + (8 * 2 - 1) / 100)


@pytest.mark.slow
@pytest.mark.unoptimized
@pytest.mark.parametrize(("make", "options"), [(js.nbody, {}), (js.planetary, {"dt": 0.01})])
def test_a_run_through_a_merger_and_on_from_there_follows_scipy(make, options):
    # A planet falls into the star; another, and a test particle, stay.
    masses, radii = np.array([1.0, 0.2, 0.01, 0.0]), np.array([0.2, 0.1, 0.0, 0.0])
    x = np.array([[0, 0, 0], [0.6, 0, 0], [0, 1.5, 0.2], [-2, 0, 0.3]])
    v = np.array([[0, 0, 0], [0, 0.6, 0], [-0.9, 0, 0], [0, -0.7, 0.1]])

    def system(masses, **options):
        extra = forces.relativity(masses, C) + forces.oblateness(0, 0.2, 0.05, axis=(0, 1, 2))
        return make(masses, extra=extra, **options)

    def by_scipy(masses, t, y, events=None):
        fresh = system(masses)

        def rates(t, y):
            x, v = y.reshape(2, -1, 3)
            return np.r_[v, js.accelerations(fresh, js.State(x, v))].ravel()

        found = solve_ivp(rates, (t, 3), y.ravel(), "DOP853", events=events, rtol=1e-12, atol=1e-13)
        return found.t[-1], found.y[:, -1].reshape(2, -1, 3)

    def gap(t, y):
        return np.linalg.norm(y[3:6] - y[:3]) - 0.3

    gap.terminal = True
    t, y = by_scipy(masses, 0, np.r_[x, v], gap)
    y[:, 1] = masses[:2] @ y[:, :2] / 1.2
    wanted = by_scipy(np.array([1.2, 0.01, 0]), t, y[:, 1:])[1][0]
    whole = system(masses, radii=radii, collisions="merge")
    no_fates = Fates(np.full(4, np.nan), np.full(4, -1, "int32"), np.zeros(4, bool), np.zeros(4))
    first = js.integrate(whole, js.State(x, v, 0.0, no_fates), [1.0, 3.0], **options)
    rest = js.integrate(whole, first.state(0), [2.0, 3.0], **options)
    for run in first, rest:
        np.testing.assert_allclose(np.delete(run.x[1], 1, 0), wanted, atol=1e-8)
