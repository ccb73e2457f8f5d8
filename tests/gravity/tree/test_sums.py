"""The tree's forces and energies, against the direct sum."""

import jax
import numpy as np
import pytest
from body_layouts import LAYOUTS, force_errors, gravity, layout, relative_errors, rms

import jaxsplit as js

N = 4099  # no whole number of leaves
TOL = 1e-3
PARSEC, SUN, G_SI = 3.0857e16, 1.989e30, 6.6743e-11


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(
    "tol", [TOL, *(pytest.param(tol, marks=pytest.mark.slow) for tol in (1e-2, 1e-5))]
)
def test_forces_have_the_error_that_was_asked_for(tol, name):
    for softening in (0.0, 0.01):
        errors = force_errors(*layout(name, N), tol, softening=softening)
        assert 0 < rms(errors) <= 1.3 * tol
        assert np.quantile(errors, 0.999) <= 15 * tol


@pytest.mark.parametrize("name", ["cusp", "masses over six decades", "massless bodies"])
def test_forces_add_up_to_zero(name):
    state, masses = layout(name, N)
    found = np.asarray(js.accelerations(gravity(masses, TOL), state))
    assert abs(masses @ found).max() < 1e-14 * (masses @ abs(found)).max()


@pytest.mark.parametrize("length, mass, G", [(1e3 * PARSEC, 1e11 * SUN, G_SI), (1e-9, 1e-27, 1.0)])
def test_units_do_not_matter(length, mass, G):
    state, masses = layout("cusp", N)
    exact = js.accelerations(gravity(masses, softening=0.01), state) * (G * mass / length**2)
    system = gravity(mass * masses, TOL, G=G, softening=0.01 * length)
    found = js.accelerations(system, state.replace(x=length * state.x))
    assert rms(relative_errors(found, exact)) <= 1.3 * TOL


@pytest.mark.parametrize("places", [2, 5, 300])
def test_softened_bodies_may_coincide(places):
    state, masses = layout("core", N)
    state = state.replace(x=state.x[np.arange(N) % places])
    assert rms(force_errors(state, masses, TOL, softening=0.01)) <= 1.3 * TOL


def test_bodies_all_at_one_point_feel_no_force_if_softened_and_an_undefined_one_if_not():
    state, masses = js.State(np.ones((N, 3)), np.zeros((N, 3))), np.ones(N)
    assert not js.accelerations(gravity(masses, TOL, softening=0.1), state).any()
    assert np.isnan(js.accelerations(gravity(masses, TOL), state)).any()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_position_that_is_not_finite_spoils_every_force(value):
    state, masses = layout("core", N)
    x = np.where(np.arange(N)[:, None] == 77, value, state.x)
    assert np.isnan(js.accelerations(gravity(masses, TOL), state.replace(x=x))).all()


@pytest.mark.parametrize("n", [1, 2, 17])
def test_a_few_bodies_get_the_exact_force(n):
    (state, masses), toward = layout("cube", n), lambda x: x[None] - x[:, None]
    cubes = (np.sum(toward(state.x) ** 2, -1) + np.eye(n)) ** 1.5
    exact = np.sum(toward(state.x) * (masses / cubes)[..., None], 1)
    np.testing.assert_allclose(js.accelerations(gravity(masses, TOL), state), exact, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cusp", "disc", "massless bodies", "a few heavy bodies"])
def test_energy_is_summed_by_the_tree_too(name):
    state, masses = layout(name, N)
    found, exact = (js.energy(gravity(masses, tol, softening=0.01), state) for tol in (TOL, None))
    assert 1e-13 < abs(found / exact - 1) < TOL / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cusp", "disc", "cube", "clumps", "massless bodies"])
@pytest.mark.parametrize("length, mass, G", [(1.0, 1.0, 1.0), (PARSEC, 1e4 * SUN, G_SI)])
def test_float32_needs_no_x64_and_each_body_may_have_its_own_softening(name, length, mass, G):
    state, masses = layout(name, N)
    x, masses = np.float32(length * state.x), np.float32(mass * masses)
    softening = np.float32(length * 10 ** np.random.default_rng(1).uniform(-3, -1, N))
    wide = js.State(np.float64(x), state.v)
    exact = js.accelerations(gravity(np.float64(masses), G=G, softening=softening), wide)
    with jax.enable_x64(False):
        system = gravity(masses, TOL, G=G, softening=softening)
        found = np.asarray(js.accelerations(system, js.State(x, 0 * x)))
    assert found.dtype == np.float32
    assert rms(relative_errors(found, exact)) <= 1.3 * TOL


@pytest.mark.parametrize("tree_tol", [0, -1e-3, 0.5, np.nan, "1e-3", [1e-3]])
def test_a_tolerance_that_makes_no_sense_is_refused(tree_tol):
    with pytest.raises(ValueError, match="tree_tol is .* such as 1e-3"):
        js.nbody([1.0, 1.0], tree_tol=tree_tol)


def test_what_cannot_work_with_a_tree_is_refused_by_name():
    state, masses = layout("cube", 3)
    system = gravity(masses, TOL)
    calls = {
        "min_distance": lambda: js.integrate(gravity(masses, TOL, min_distance=0.1), state, 1.0),
        "regularized": lambda: js.integrate(js.regularized(system), state, 1.0, dt=0.1),
        "a complex method": lambda: js.integrate(system, state, 1.0, dt=0.1, method="r4_complex"),
        "positions in 4": lambda: js.accelerations(system, js.State(*np.ones((2, 3, 4)))),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"tree_tol cannot be used with {name}"):
            call()
    with pytest.raises(TypeError, match="tree_tol .* cannot be traced"):
        jax.jit(lambda tol: js.nbody(masses, tree_tol=tol))(TOL)
