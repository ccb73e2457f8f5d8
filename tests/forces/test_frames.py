"""No force depends on where the origin is, or on how it moves; and each has its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import forces, potentials

pytestmark = pytest.mark.unoptimized
MASSES, B = np.array([1.0, 0.01, 0.0]), np.array([0.1, 0.2, 0.3])
X, V = np.random.default_rng(1).normal(size=(2, 3, 3))
HALO, DISC = potentials.plummer(3.0, 2.0), potentials.miyamoto_nagai(1.0, 1.0, 0.5)


def about(centre, u):
    """Each force that has a source outside the bodies, with that source moving at u."""
    host = potentials.moving(HALO, centre) + potentials.moving(DISC, centre)
    return [
        forces.linear_drag(0.1, wind=u) + forces.quadratic_drag(0.1, wind=lambda t, x: u),
        forces.lorentz(1.0, electric=-jnp.cross(u, B), magnetic=B),
        forces.from_potential(host) + forces.dynamical_friction(0.1, host),
        forces.post_newtonian(1.0, 10.0, centre=centre),
        forces.migration(1.0, 2.0, 3.0, centre=centre),
        forces.outgassing(*X, centre=centre),
    ]


def test_moving_the_bodies_and_their_surroundings_together_changes_no_force():
    among = forces.relativity(MASSES, 10.0) + forces.post_newtonian(1.0, 10.0)
    among += forces.migration(1.0, 2.0, 3.0) + forces.outgassing(1.0 * (MASSES == 0))
    among += forces.oblateness(1, 0.5, 0.1, 0.1)

    @jax.jit
    def pushes(place, u):
        state = js.State(X + place + 2 * u, V + u, 2.0)
        extra = sum(about(lambda t: place + t * u, u)) + among
        return js.accelerations(js.nbody(MASSES, extra=extra), state)

    moved = pushes(np.array([3.0, -2.0, 1.0]), np.array([0.5, 0.7, -0.9]))
    np.testing.assert_allclose(moved, pushes(np.zeros(3), np.zeros(3)), rtol=1e-12)


def test_friction_takes_the_velocity_of_a_host_that_is_carried_twice():
    def path(t):
        return js.State(jnp.array([t * t, 0, 0]), jnp.array([2 * t, 0, 0]))

    host = potentials.moving(potentials.moving(HALO, path), lambda t: [0.0, t, 1.0])
    drag, still = (jax.jit(forces.dynamical_friction(0.1, a, dispersion=1.0)) for a in (host, HALO))
    np.testing.assert_allclose(drag(3.0, X + [9, 3, 1], V + [6, 1, 0]), still(3.0, X, V), 1e-12)


@pytest.mark.parametrize("force", [forces.dynamical_friction(0.1, HALO), forces.migration(1.0)])
def test_a_force_that_is_left_at_the_origin_by_its_moving_source_says_so(force):
    with pytest.warns(RuntimeWarning, match="the potential moves, but"):
        both = forces.from_potential(potentials.moving(HALO, lambda t: t * B)) + force
        jax.eval_shape(both, 0.0, X[0], V[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "far_away"),
    [
        (forces.from_potential(HALO) + forces.dynamical_friction(0.1, HALO, dispersion=1.0), 0),
        (forces.post_newtonian(1.0, 10.0) + forces.post_newtonian(1.0, np.inf), 0),
        (forces.outgassing(1.0, 2.0, 3.0), 0),
        (forces.migration(np.inf, 2.0, 4.0), [-1, 0, -1.5]),
        (forces.quadratic_drag(14**-0.5) + forces.lorentz(1, magnetic=[1, 2, 3]), [-1, -2, -3]),
    ],
    ids=["galactic", "post_newtonian", "outgassing", "migration", "drag"],
)
def test_each_force_has_its_limit_at_infinity_and_derivatives_at_the_ends(force, far_away):
    at = jax.jit(lambda *args: jax.vjp(lambda f, x, v: f(0.0, x, v), *args))
    back = jax.jit(lambda pull: pull(np.ones(3)))
    far, v = np.array([np.inf, 1.0, 0.0]), np.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(at(force, far, v)[0], far_away, rtol=1e-14)
    for x in far, np.zeros(3), *np.eye(3):
        for speed in v, 0 * v, np.eye(3)[2]:
            value, pull = at(force, x, speed)
            assert all(np.isfinite(a).all() for a in jax.tree.leaves((value, back(pull))))


def test_a_radial_orbit_gets_no_sideways_push_from_rounding():
    assert not jax.jit(forces.outgassing(A2=1.0, A3=1.0, about_origin=True))(0.0, X, 0.7 * X).any()


def test_a_body_at_infinity_adds_no_relativity():
    x, force = np.r_[X[:2], [[np.inf, 0, 0]]], jax.jit(lambda f, x, v: f(0.0, x, v))
    found = force(forces.relativity([1.0, 0.5, 0.2], 10.0), x, V)
    wanted = force(forces.relativity([1.0, 0.5], 10.0), X[:2], V[:2])
    np.testing.assert_allclose(found, np.r_[wanted, np.zeros((1, 3))], rtol=1e-13)
