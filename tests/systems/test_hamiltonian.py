"""Hamiltonians that do not separate. The contract suite has their orders and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convergence import quick_jit

import jaxsplit as js

slow = pytest.mark.slow


def double_pendulum(t, q, p):
    apart = q[0] - q[1]
    kinetic = p[0] ** 2 + 2 * p[1] ** 2 - 2 * p[0] * p[1] * jnp.cos(apart)
    return kinetic / (2 + 2 * jnp.sin(apart) ** 2) - 2 * jnp.cos(q[0]) - jnp.cos(q[1])


PENDULUM, SWING = js.hamiltonian(double_pendulum), js.State([0.5, -0.3], [0.2, 0.4])


@pytest.mark.unoptimized
def test_a_long_step_is_symplectic_and_a_step_back_undoes_it():
    step = js.propagator(PENDULUM, "blanes_moan4")

    def moved(y, dt):
        end = step(js.State(y[:2], y[2:]), dt)
        return (jnp.concatenate([end.x, end.v]),) * 2

    start, with_jacobian = np.r_[SWING.x, SWING.v], quick_jit(jax.jacfwd(moved, has_aux=True))
    jacobian, end = with_jacobian(start, 0.9)
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-14)
    np.testing.assert_allclose(with_jacobian(end, -0.9)[1], start, rtol=0, atol=2e-15)
    # At the rest point the iteration ends at once, and the derivative must not.
    rest = with_jacobian(0 * start, 0.9)[0]
    np.testing.assert_allclose(rest, with_jacobian(1e-9 * start, 0.9)[0], atol=1e-13)


@slow
def test_the_energy_error_stays_bounded_over_a_million_steps():
    run = js.integrate(PENDULUM, SWING, 0.05 * np.arange(0, 10**6 + 1, 100), dt=0.05, method="r2")
    errors = abs(js.energy(PENDULUM, run) - js.energy(PENDULUM, SWING))
    assert run.steps == 10**6 and errors[-1000:].max() < 1.05 * errors[:1000].max() < 5e-3


@slow
@pytest.mark.unoptimized
def test_one_that_separates_takes_the_usual_steps_and_its_v_is_the_momentum():
    system = js.hamiltonian(lambda t, q, p, m: p["a"] ** 2 / (2 * m) - jnp.cos(q["a"]), 3.0)
    usual = js.conservative(lambda t, x: -jnp.cos(x), mass=3.0)
    found = js.integrate(system, js.State({"a": 1.0}, {"a": 0.6}), 5.0, dt=0.2, method="r4")
    wanted = js.integrate(usual, js.State(1.0, 0.2), 5.0, dt=0.2, method="r4")
    np.testing.assert_allclose([found.x["a"], found.v["a"] / 3], [wanted.x, wanted.v], atol=1e-14)
    assert js.energy(system, found) == pytest.approx(float(js.energy(usual, wanted)), abs=1e-14)


@slow
@pytest.mark.unoptimized
def test_a_step_too_long_for_the_iteration_ends_the_run():
    with pytest.warns(RuntimeWarning, match="use a smaller dt"):
        run = js.integrate(PENDULUM, js.State([2.0, 0], [9.0, -9]), 50.0, dt=5.0, method="r2")
    assert run.status == js.Status.NON_FINITE


def kerr(tau, q, p, spin):
    r, sin2 = q[1], jnp.sin(q[2]) ** 2
    ring = r**2 + spin**2
    radial = (ring - 2 * r) * p[1] ** 2 - (ring * p[0] + spin * p[3]) ** 2 / (ring - 2 * r)
    polar = p[2] ** 2 + (p[3] + spin * sin2 * p[0]) ** 2 / sin2
    return (radial + polar) / (2 * (ring - spin**2 * sin2))


def test_a_geodesic_keeps_carters_constant_the_better_the_tighter_the_tolerance():
    def carter(q, p):
        return p[2] ** 2 + np.cos(q[2]) ** 2 * (0.81 * (1 - p[0] ** 2) + (p[3] / np.sin(q[2])) ** 2)

    # The coordinate time is far larger than all else, and must not loosen it.
    system, q = js.hamiltonian(kerr, 0.9), np.array([1e6, 10, np.pi / 2, 0])
    start = js.State(q, [-0.95, 0, 1.95469982, 2.8])
    assert js.energy(system, start) == pytest.approx(-0.5, abs=1e-8)
    start = start.replace(v=start.v * (-0.5 / js.energy(system, start)) ** 0.5)
    runs = [js.integrate(system, start, 2e4, tol=tol) for tol in (1e-7, 1e-9, 1e-11, 1e-13)]
    errors = np.array([abs(carter(run.x, run.v) / carter(q, start.v) - 1) for run in runs])
    assert (np.diff([run.steps for run in runs]) > 0).all()
    assert (errors < [1e-6, 1e-8, 1e-10, 1e-12]).all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"there is no p: give State\(q, p\)"):
        js.integrate(PENDULUM, js.State([0.1, 0.2]), 1.0)
    with pytest.raises(ValueError, match=r"returned shape \(2,\): return one number"):
        js.integrate(js.hamiltonian(lambda t, q, p: q * p), SWING, 1.0)
    with pytest.raises(TypeError, match="not given by an acceleration"):
        js.accelerations(PENDULUM, SWING)
