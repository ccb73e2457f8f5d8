import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

from jaxsplit import forces, potentials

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
    np.testing.assert_allclose(found[1:], wanted[1:], rtol=1e-7)
    # From deep in the core, the nodes of the Jeans integral are sparse where the density falls.
    np.testing.assert_allclose(found[0], wanted[0], rtol=1e-4)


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
