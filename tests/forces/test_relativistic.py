import warnings

import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import forces
from jaxsplit.forces.suitability import warn_if_unsuited

MASSES = np.array([1.0, 0.4, 0.05, 0.0])
X = np.array([[-0.3, 0, 0], [0.7, 0, 0.1], [0, 4, 0.5], [-6, 0, 1]])
V = np.array([[0, -0.3, 0], [0, 0.8, 0.1], [-0.6, 0, 0], [0, -0.5, 0.05]])
X, V = (a - MASSES @ a / MASSES.sum() for a in (X, V))
apply = jax.jit(lambda force, x, v: force(0.0, x, v))


@pytest.mark.parametrize("share", [0.5, 0.1, 0.0])
def test_a_binary_has_the_relative_acceleration_of_damour_and_deruelle(share):
    x, v, nu = X[1], V[1], share * (1 - share)
    r = np.linalg.norm(x)
    n, rate = x / r, x @ v / r
    radial = (4 + 2 * nu) / r - (1 + 3 * nu) * v @ v + 1.5 * nu * rate**2
    arms = np.array([[-share], [1 - share]])
    both = apply(forces.relativity([1 - share, share], 1.0, n_massive=2), arms * x, arms * v)
    np.testing.assert_allclose(both[1] - both[0], (radial * n + (4 - 2 * nu) * rate * v) / r**2)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 0.2, 1e-6])
def test_a_binary_of_any_mass_ratio_advances_as_its_total_mass_says(share):
    masses, c = [1 - share, share], 3000.0
    binary = js.nbody(masses, extra=forces.relativity(masses, c))
    end = js.integrate(binary, js.orbits.from_planets(masses, a=1.0, e=0.5), 20 * np.pi, dt=0.02)
    turn = js.orbits.to_elements(1.0, end.x[1] - end.x[0], end.v[1] - end.v[0]).peri
    assert turn == pytest.approx(10 * 6 * np.pi / c**2 / 0.75, rel=1e-4)


@pytest.mark.slow
def test_four_bodies_move_as_under_gr_full_of_reboundx():
    # c² times the shift at t = 20, by REBOUNDx 5.1.0 (Tamayo et al. 2020) with IAS15 and c = 3000.
    shift = [
        [-16.4156, -49.7492, -6.18187],
        [44.1387, 125.088, 15.6693],
        [-30.0679, -9.11278, -2.41411],
        [-5.52733, -6.16291, 1.46869],
    ]
    systems = [js.nbody(MASSES, extra=forces.relativity(MASSES, c)) for c in (np.inf, 3000.0)]
    newton, einstein = (js.integrate(system, js.State(X, V), 20.0, dt=0.02).x for system in systems)
    np.testing.assert_allclose((einstein - newton) * 3000**2, shift, rtol=1e-5)


def test_test_particles_cost_nothing_as_sources_and_are_never_given_mass_in_silence():
    force = forces.relativity(MASSES, 10.0)
    assert force.n_massive.value == 3
    traced = jax.jit(lambda gm: forces.relativity(gm, 10.0)(0.0, X, V))(MASSES)
    np.testing.assert_allclose(apply(force, X, V), traced, rtol=1e-13)
    assert np.isnan(apply(force.replace(gm=MASSES + 1), X, V)).all()


def test_post_newtonian_says_that_it_does_not_hold_for_a_binary():
    with pytest.warns(RuntimeWarning, match=r"one dominant mass.*forces\.relativity"):
        warn_if_unsuited(forces.linear_drag(1.0) + forces.post_newtonian(1.0, 300.0), 1.0, MASSES)
    with warnings.catch_warnings(action="error"):
        js.planetary([1.0, 1e-3], extra=forces.post_newtonian(1.0, 300.0))


def test_mistakes_are_named():
    with pytest.warns(RuntimeWarning, match=r"G \* masses"):
        warn_if_unsuited(forces.relativity(MASSES, 300.0), 39.5, MASSES)
    with pytest.raises(ValueError, match="each body"):
        forces.relativity(1.0, 300.0)
    with pytest.raises(ValueError, match="each body"):
        forces.relativity([1.0, 1.0], 300.0)(0.0, X, V)
    with pytest.raises(ValueError, match="raise n_massive"):
        forces.relativity(MASSES, 300.0, n_massive=2)
