import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convergence import marcher, quick_jit

import jaxsplit as js


def oscillator(gamma):
    return js.linear_in_velocity(lambda t, x, _: -x, lambda t, x, gamma: -2 * gamma, gamma)


def charge(electric, magnetic):
    cross = np.cross(np.eye(3), magnetic).T
    return js.linear_in_velocity(lambda t, x: electric, lambda t, x: cross, matrix=True)


@pytest.mark.slow
def test_damped_oscillator_follows_its_closed_form():
    t, omega = np.linspace(0, 20, 7), np.sqrt(1 - 0.15**2)
    run = js.integrate(oscillator(0.15), js.State(0.0, omega), t, dt=0.2)
    np.testing.assert_allclose(run.x, np.exp(-0.15 * t) * np.sin(omega * t), rtol=0, atol=1e-12)


def test_derivative_by_the_damping_is_right_where_there_is_none():
    def end(gamma):
        return marcher(oscillator(gamma), None, js.State(0.0, 1.0)).__wrapped__(0.2, 10).x

    assert quick_jit(jax.grad(end))(0.0) == pytest.approx(-2 * np.sin(2), abs=1e-11)


def test_forward_sub_steps_stay_stable_under_stiff_damping():
    end = marcher(oscillator(500.0), "r4_complex", js.State(1.0, 0.0))(1.0, 1000)
    assert end.x == pytest.approx(np.exp(1000 * (np.sqrt(500**2 - 1) - 500)), rel=1e-3)


def test_charge_from_rest_drifts_at_e_cross_b_over_b_squared():
    electric, magnetic = np.array([2.0, -1.0, 0.0]) / 10, np.array([1.0, 2.0, 2.0])
    period = 2 * np.pi / 3
    end = marcher(charge(electric, magnetic), None, js.State([0] * 3, [0] * 3))(period / 32, 160)
    np.testing.assert_allclose(end.x / end.t, np.cross(electric, magnetic) / 9, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_speed_in_a_static_magnetic_field_shows_no_growing_error_over_1e5_turns():
    run = js.integrate(
        charge(np.zeros(3), np.array([1.0, 2.0, 2.0]) / 3),
        js.State([0, 0, 0], [1, 0, 0]),
        0.4 * np.linspace(0, 2e5 * np.pi / 0.4, 10_000).round(),
        dt=0.4,
        method="r2",
    )
    error = np.abs(np.linalg.norm(run.v, axis=1) - 1)
    assert 0 < error[-1000:].max() < 1.01 * error[:1000].max() < 0.02


def test_each_particle_of_a_pytree_may_have_its_own_matrix():
    turn, rates = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.array([1.0, 2.0, -3.0])
    system = js.linear_in_velocity(
        lambda t, x: jax.tree.map(jnp.zeros_like, x),
        lambda t, x: {"ions": rates[:, None, None] * turn, "lone": -np.eye(2)},
        matrix=True,
    )
    v = {"ions": np.tile([1.0, 0.0], (3, 1)), "lone": np.ones(2)}
    end = marcher(system, None, js.State(v, v))(0.05, 20)
    np.testing.assert_allclose(end.v["ions"].T, [np.cos(rates), -np.sin(rates)], rtol=0, atol=1e-11)
    np.testing.assert_allclose(end.v["lone"], np.exp(-1), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("h", "matrix", "x", "message"),
    [
        (np.eye(2), False, [1, 0], "give matrix=True"),
        (np.ones(2), True, [1, 0], r"return shape \(2, 2\)"),
        (np.eye(1), True, 1.0, "give x and v as vectors"),
        (1j, False, 1.0, "complex numbers for a real state"),
        (None, False, 1.0, "returned NoneType"),
    ],
)
def test_h_of_the_wrong_form_is_refused(h, matrix, x, message):
    system = js.linear_in_velocity(lambda t, x: -x, lambda t, x: h, matrix=matrix)
    with pytest.raises(ValueError, match=message):
        js.integrate(system, js.State(x, x), 1.0, dt=0.1)
