import jax
import jax.numpy as jnp
import numpy as np
import pytest
from native_code import is_native
from scipy.special import erf

import jaxsplit as js
from jaxsplit import forces, potentials
from jaxsplit.forces.jeans import density_and_variance

X = np.array([[0.02, 0.0, 0.01], [1.0, 2.0, -2.0], [30.0, 0.0, 40.0]])
V = np.array([[0.0, 0.001, 0.0], [0.3, -0.4, 0.0], [0.1, 0.2, 0.2]])
R, SPEED = np.linalg.norm(X, axis=1), np.linalg.norm(V, axis=1)


def chandrasekhar(gm, density, sigma, logarithm):
    ratio = SPEED / (np.sqrt(2) * sigma)
    slower = erf(ratio) - 2 * ratio * np.exp(-(ratio**2)) / np.sqrt(np.pi)
    return -(4 * np.pi * gm * density * logarithm * slower / SPEED**3)[:, None] * V


def test_friction_finds_the_density_and_dispersion_of_a_plummer_sphere():
    soft = np.hypot(R, 3)
    logarithm = np.log1p((R / np.maximum(0.5, 0.1 / SPEED**2)) ** 2) / 2
    wanted = chandrasekhar(0.1, 3 * 2 * 9 / (4 * np.pi * soft**5), (3 * soft) ** -0.5, logarithm)
    drag = forces.dynamical_friction(0.1, potentials.plummer(2.0, 3.0), radius=0.5)
    found = jax.jit(drag)(0.0, X, V)
    np.testing.assert_allclose(found, wanted, rtol=1e-8)


@pytest.mark.unoptimized
def test_the_default_dispersion_is_right_to_the_very_centre_of_a_core_in_any_units():
    @jax.jit
    def both(host, x, v):
        def plummers(t, x):
            return (host.gm / 6 / jnp.sqrt(x @ x + host.a**2)) ** 0.5

        def value_and_slope(dispersion):
            drag = forces.dynamical_friction(1.0, host, coulomb_log=5.0, dispersion=dispersion)
            return jax.jvp(lambda x: drag(0.0, x, v)[1], [x], [jnp.array([host.a, 0, 0])])

        return jnp.array([value_and_slope(None), value_and_slope(plummers)])

    for gm, a in (430.0, 2.0), (1e38, 3e21), (1e-8, 1e-7):
        for r in 0.0, 1e-12, 1e-6, 1e-3, 1.0, 100.0:
            at = np.array([r * a, 0, 0]), np.array([0, 0.3 * (gm / a) ** 0.5, 0])
            found, wanted = np.asarray(both(potentials.plummer(gm, a), *at))
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-8 * abs(wanted[0]))


@pytest.mark.unoptimized
def test_the_default_dispersion_is_hernquists_deep_in_his_cusp():
    r = np.geomspace(1e-10, 1, 6)
    # Hernquist (1990), equation 10.
    wanted = r * (1 + r) ** 3 * np.log1p(1 / r) - r / (1 + r) * np.polyval([12, 42, 52, 25], r) / 12
    at = jax.vmap(lambda x: density_and_variance(potentials.hernquist(1, 1), 0.0, x)[1])
    np.testing.assert_allclose(jax.jit(at)(np.outer(r, [0, 0.6, 0.8])), wanted, rtol=2e-7)


def test_friction_takes_a_users_host_and_is_linear_in_a_slow_bodys_speed():
    def isothermal(t, x):
        return jnp.log(jnp.linalg.norm(x))

    drag = forces.dynamical_friction(lambda t: t, isothermal, coulomb_log=3, dispersion=0.5**0.5)
    wanted = chandrasekhar(0.1, 1 / (4 * np.pi * R**2), 0.5**0.5, 3)
    np.testing.assert_allclose(jax.jit(drag)(0.1, X, V), wanted, rtol=1e-8)
    at_rest = jax.jit(jax.jacrev(drag, 2))(0.1, X[1], np.zeros(3))
    np.testing.assert_allclose(at_rest, -0.3 / 9 * 4 / (3 * np.sqrt(np.pi)) * np.eye(3))


def test_a_potential_gives_its_pull_to_each_row():
    pull = forces.from_potential(lambda t, x: -1 / jnp.linalg.norm(x))
    np.testing.assert_allclose(jax.jit(pull)(0.0, X, V), -X / R[:, None] ** 3)


def test_mistakes_are_named():
    halo = potentials.nfw(1.0, 1.0)
    with pytest.raises(ValueError, match="at rest at the origin"):
        forces.dynamical_friction(1.0, halo + potentials.moving(halo, [1.0, 0.0, 0.0]))
    with pytest.raises(TypeError, match="host must be a potential"):
        forces.dynamical_friction(halo, 1.0)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_one_orbit_with_friction_runs_as_native_code():
    host = potentials.hernquist(1.0, 1.0)
    system = js.velocity_dependent(forces.dynamical_friction(0.1, host))
    assert is_native(lambda x: js.integrate(system, js.State(x, V[1]), 1.0).x, X[1])
