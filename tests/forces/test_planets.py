import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import forces
from jaxsplit.forces.suitability import warn_if_unsuited

PHASES = np.linspace(0, 2 * np.pi, 64, endpoint=False)


@jax.jit
def mean_rates(force, x, v):
    """The rates of ln a, ln e and ln inc, averaged over points that are evenly spaced in time."""

    def logarithms(v):
        elements = js.orbits.to_elements(1.0, x, v)
        return jax.numpy.log(jax.numpy.stack([elements.a, elements.e, elements.inc]))

    return jax.jvp(logarithms, [v], [force(0.0, x, v)])[1].mean(1)


def orbit(e):
    return jax.jit(lambda e: js.orbits.from_elements(1.0, 2.0, e, 0.01, 0.0, 0.0, PHASES))(e)


def test_migration_damps_each_element_on_its_own_time_scale():
    force = forces.migration(1e5, 1e3, -2e3, about_origin=True)
    rates = mean_rates(force, *orbit(0.01))
    from_e_and_inc = 2 * 0.01**2 * (1 / 1e3 - 1 / 2e3)
    np.testing.assert_allclose(rates, [-1e-5 - from_e_and_inc, -1e-3, 5e-4], rtol=3e-4)


def test_each_planet_has_its_own_time_scale_and_moves_relative_to_the_star():
    x, v = np.eye(3) + 5, np.array([[1.0, 0, 0], [1, 2, 0], [3, 0, 0]])
    for times in ([np.inf, 10.0], [1.0, np.inf, 10.0]):
        pushed = jax.jit(forces.migration(times))(0.0, x, v)
        np.testing.assert_allclose(pushed, [[0, 0, 0], [0, 0, 0], [-0.1, 0, 0]])


@pytest.mark.slow
def test_two_planets_are_caught_in_the_2_to_1_resonance_as_in_reboundx():
    # a and e of both, averaged over the 400 time units before t = 1000, 3000 and 6000, by
    # REBOUNDx 5.1.0 (Tamayo et al. 2020): modify_orbits_forces about the star, with IAS15.
    a = [[0.99855, 1.68505], [0.97818, 1.56118], [0.90184, 1.43764]]
    e = [[0.00747, 0.00257], [0.09675, 0.00461], [0.11797, 0.00870]]
    masses = [1.0, 1e-3, 1e-3]
    system = js.planetary(masses, extra=forces.migration(tau_a=[np.inf, 2e4], tau_e=2e3))
    ts = np.add.outer([1000.0, 3000.0, 6000.0], np.linspace(-400, 0, 200)).ravel()
    run = js.integrate(system, js.orbits.from_planets(masses, a=[1.0, 1.75]), ts, dt=0.3)
    found = js.orbits.to_elements(1.001, *(u[:, 1:] - u[:, :1] for u in (run.x, run.v)))
    np.testing.assert_allclose(found.a.reshape(3, 200, 2).mean(1), a, atol=2e-5)
    np.testing.assert_allclose(found.e.reshape(3, 200, 2).mean(1), e, atol=5e-5)
    assert (found.a[-1, 1] / found.a[-1, 0]) ** 1.5 == pytest.approx(2, abs=0.04)


def test_outgassing_follows_marsdens_law_for_water_along_its_three_axes():
    au, r = 1.5e8, 3.0
    law = 0.1112620426 * (r / 2.808) ** -2.15 * (1 + (r / 2.808) ** 5.093) ** -4.6142
    x, v = np.array([[1.0, 1, 1], [1, 1 + r * au, 1]]), np.array([[0.0, 0, 1], [-2, 7, 1]])
    pushed = jax.jit(forces.outgassing(1.0, 2.0, 3.0, au=au))(0.0, x, v)
    np.testing.assert_allclose(pushed, [[0, 0, 0], [-2 * law, law, 3 * law]], rtol=1e-8)


def test_a_transverse_push_gives_the_yarkovsky_drift():
    force = forces.outgassing(A2=1e-9, m=2, k=0, about_origin=True)
    # da/dt = 2 A2 / (n a² (1 − e²)), with a in au.
    drift = 2e-9 / (2**-1.5 * 4 * 0.91)
    assert 2 * mean_rates(force, *orbit(0.3))[0] == pytest.approx(drift, rel=1e-9)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_strengths_of_a_comets_jets_can_be_fitted():
    masses = np.array([1.0, 0.0])
    start = js.orbits.from_planets(masses, a=2.0, e=0.5, inc=0.2)

    def places(strengths):
        system = js.planetary(masses, extra=forces.outgassing(*strengths))
        return js.integrate(system, start, np.linspace(3, 30, 10), dt=0.5, method="r2").x[:, 1]

    true = np.array([1e-4, -2e-5, 3e-5])
    np.testing.assert_allclose(js.fit(places, np.zeros(3), places(true), 1e-7).params, true, 1e-5)


def test_mistakes_are_named():
    with pytest.warns(RuntimeWarning, match="pushes the planets too"):
        warn_if_unsuited(forces.outgassing(A2=1e-9), 1.0, np.array([1.0, 1e-3, 0.0]))
    with pytest.raises(ValueError, match="needs a time scale"):
        forces.migration()
    with pytest.raises(ValueError, match="tau_e must not be 0"):
        forces.migration(tau_e=0)
    with pytest.raises(ValueError, match="three components"):
        forces.outgassing(A3=1.0)(0.0, [1.0, 0.0], [0.0, 1.0])
