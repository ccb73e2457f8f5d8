import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from examples import stability_map
from examples.close_approaches import sun

KEPLER, ELLIPSE = js.conservative(sun), js.State([1.0, 0], [0, 1.1])


@pytest.mark.slow
def test_megno_tends_to_two_on_a_kepler_orbit_either_way_in_time():
    misses = abs(np.asarray(js.megno(KEPLER, ELLIPSE, [1e2, 1e3, 3e4, -3e4], dt=0.3)) - 2)
    assert misses[0] > misses[1] > misses[2]
    assert misses[2:].max() < 0.01


def test_megno_tends_to_two_on_a_regularized_comet():
    comet = js.State([0.01, 0], [0, 199**0.5])
    assert js.megno(js.regularized(KEPLER), comet, 1e4, dt=0.005) == pytest.approx(2, abs=0.01)


def test_growth_by_e_to_the_thousands_does_not_overflow():
    """A hilltop has Y = λt/2, and a spring of one frequency has 0."""
    rates = np.array([1.0, 4.0, -1.0])
    system = js.newtonian(lambda t, x, k: k * x, rates)
    values = js.megno(system, js.State(0.0, 0.0), 1e4, dt=0.2, in_axes=(0, None, None))
    np.testing.assert_allclose(values, [5e3, 1e4, 0], rtol=1e-4, atol=1e-6)


def test_lorenz_has_its_published_exponent():
    def lorenz(t, u):
        x, y, z = u
        return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    exponent = js.lyapunov(js.first_order(lorenz), js.State([1.0, 1, 20]), 2000.0, dt=0.02)
    assert exponent == pytest.approx(0.906, rel=0.03)


def test_an_extra_force_sets_the_exponent():
    """x″ = x − 1.5 x′ grows at the rate ½."""
    system = js.nbody([1.0], extra=lambda t, x, v: x - 1.5 * v)
    exponent = js.lyapunov(system, js.State([[0.0]], [[0.0]]), 1e3, dt=0.2)
    assert exponent == pytest.approx(0.5, abs=2e-3)


def rebound_megno(rebound, x, v):
    """With the first deviation that seed 0 gives."""
    simulation = rebound.Simulation()
    for mass, position, velocity in zip(stability_map.MASSES, x, v, strict=True):
        simulation.add(m=mass)
        simulation.particles[-1].xyz, simulation.particles[-1].vxyz = position, velocity
    simulation.init_megno()
    for i, (dx, dv) in enumerate(np.random.default_rng(0).normal(size=(2, 3, 3)).swapaxes(0, 1)):
        simulation.particles_var[i].xyz, simulation.particles_var[i].vxyz = dx, dv
    simulation.integrate(2 * np.pi * stability_map.PERIODS)
    return simulation.megno()


@pytest.mark.slow
def test_the_stability_map_agrees_with_rebound(tmp_path):
    a, e, megno = stability_map.main(["--quick", "--out", str(tmp_path)])
    assert np.isnan(megno[1:, 0]).all()  # These orbits cross.
    rebound = pytest.importorskip("rebound", minversion="5")
    starts = stability_map.starts(a.ravel(), e.ravel())
    x, v, megno = np.asarray(starts.x), np.asarray(starts.v), megno.ravel()
    for regular in (2, 7):
        expected = rebound_megno(rebound, x[regular], v[regular])
        assert megno[regular] == pytest.approx(expected, abs=2e-3)
    assert min(megno[15], rebound_megno(rebound, x[15], v[15])) > stability_map.CHAOTIC


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="give save= to integrate"):
        js.megno(KEPLER, ELLIPSE, 1.0, dt=0.1, save=lambda s: s.x)
    with pytest.raises(ValueError, match="seed is 0.5"):
        js.lyapunov(KEPLER, ELLIPSE, 1.0, dt=0.1, seed=0.5)
    with pytest.raises(TypeError, match="must be a system"):
        js.megno(sun, ELLIPSE, 1.0, dt=0.1)
