"""Whole runs by the tree, and their derivatives, against those of the direct sum."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import with_waits
from body_layouts import gravity, relative_errors, rms
from running.test_devices import free_port, output_of, python

import jaxsplit as js

N = 4099
TOL = 1e-3
STARS = js.sample.plummer(N)
MASSES = np.where(np.arange(N) % 7, STARS.masses, 0)
POINT = {"x": STARS.state.x, "v": STARS.state.v, "masses": MASSES, "G": 1.0, "softening": 0.05}
LEAPFROG = {"dt": 0.02, "method": "r2"}


def drag(t, x, v):
    return -0.1 * v


def with_drag(tree_tol=TOL, state=STARS.state, ts=(0.05, 0.1), dt=0.005):
    system = gravity(MASSES, tree_tol, softening=0.05, extra=drag)
    return js.integrate(system, state, np.array(ts), dt=dt, method="r2")


@pytest.mark.slow
class TestARunWithDrag:
    @pytest.mark.filterwarnings("error")
    def test_follows_the_direct_sum_and_the_watch_takes_no_force_error_for_a_long_step(self):
        found, exact, free = with_drag(), with_drag(None), np.exp(-0.01) * STARS.state.v
        assert 0 < rms(relative_errors(found.v[-1] - free, exact.v[-1] - free)) < TOL

    def test_resumes_to_the_same_bits_whatever_is_saved(self):
        half = with_drag(ts=(0.013, 0.062))
        resumed = with_drag(state=half.final, ts=(0.08, 0.1))
        np.testing.assert_array_equal(resumed.x[-1], with_drag().x[-1])

    def test_warns_of_a_step_that_is_too_long(self):
        with pytest.warns(RuntimeWarning, match="too long to resolve"):
            with_drag(ts=(4.0, 8.0), dt=2.0)

    def test_ends_with_the_usual_status_when_a_force_is_not_finite(self):
        x = np.concatenate([STARS.state.x[:-1], [[1e308, 0, 0]]])
        v = np.concatenate([STARS.state.v[:-1], [[1.7e308, 0, 0]]])
        with pytest.warns(RuntimeWarning, match="non-finite"):
            run = with_drag(state=js.State(x, v), ts=(1.0, 2.0))
        assert run.status == js.Status.NON_FINITE and np.isnan(run.x).all()


@pytest.mark.slow
def test_with_no_step_given_a_run_is_as_good_as_its_forces_and_takes_no_more_steps():
    system, direct = (gravity(MASSES, tol, softening=0.05) for tol in (TOL, None))
    run = js.integrate(system, STARS.state, 0.3)
    exact = js.integrate(direct, STARS.state, 0.3, tol=1e-7, method="rkn8")  # as the tree has
    assert run.steps < exact.steps
    assert rms(relative_errors(run.v - STARS.state.v, exact.v - STARS.state.v)) < TOL
    momenta = js.momentum(direct, run), js.momentum(direct, STARS.state)
    np.testing.assert_allclose(*momenta, rtol=0, atol=1e-15)


def final_velocities(tree_tol, point):
    system = gravity(point["masses"], tree_tol, G=point["G"], softening=point["softening"])
    start = js.State(point["x"], point["v"])
    run = js.integrate(system, start, 0.5, **LEAPFROG, adjoint="reversible")
    return run.v - start.v


def loss(tree_tol, point):
    return jnp.sum(jnp.sin(3 * final_velocities(tree_tol, point)) * jnp.tanh(STARS.state.x))


def assert_within_two_percent(found, exact):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        assert 0 < np.linalg.norm(a - b) < 0.02 * np.linalg.norm(b)


@pytest.mark.slow
def test_gradient_of_a_run_by_positions_velocities_masses_g_and_softening():
    gradient = jax.jit(jax.grad(loss, 1), static_argnums=0)
    assert_within_two_percent(gradient(TOL, POINT), gradient(None, POINT))


@pytest.mark.slow
@pytest.mark.thorough
def test_tangents_of_a_run_by_the_same():
    def tangent(tree_tol, direction):
        return jax.jvp(lambda point: final_velocities(tree_tol, point), (POINT,), (direction,))[1]

    tangent, random = jax.jit(tangent, static_argnums=0), np.random.default_rng(0)
    for name, value in POINT.items():
        direction = jax.tree.map(np.zeros_like, POINT)
        direction[name] = np.asarray(random.normal(size=np.shape(value)))
        assert_within_two_percent(tangent(TOL, direction), tangent(None, direction))


@pytest.mark.slow
def test_gradient_of_the_forces_by_positions_and_masses():
    def pulled_back(tree_tol, x, masses):
        system = gravity(masses, tree_tol, softening=0.05)
        return jnp.sum(js.accelerations(system, js.State(x, x)) * STARS.state.v)

    gradient = jax.jit(jax.grad(pulled_back, (1, 2)), static_argnums=0)
    assert_within_two_percent(*(gradient(tol, STARS.state.x, MASSES) for tol in (TOL, None)))


@pytest.mark.slow
def test_a_gradient_in_float32_lowers_for_accelerators_and_holds_no_table_of_all_pairs():
    def spread(x, masses):
        system = js.nbody(masses, softening=0.05, tree_tol=TOL)
        return js.integrate(system, js.State(x, x), 1.0, **LEAPFROG, adjoint="reversible").x.var()

    n, gradient = 10**6, jax.jit(jax.grad(spread, (0, 1)))
    with jax.enable_x64(False):
        inputs = jax.ShapeDtypeStruct((n, 3), "float32"), jax.ShapeDtypeStruct((n,), "float32")
        text = jax.export.export(gradient, platforms=("cuda", "rocm", "tpu"))(*inputs).mlir_module()
    arrays = set(re.findall(r"tensor<((?:\d+x)*)(\w+)>", text))
    assert not [array for array in arrays if array[1] == "f64"]
    assert max(math.prod(map(int, shape.split("x")[:-1])) for shape, _ in arrays) < 100 * n
    assert ("16x16x32768x", "f32") in arrays  # eight million pairs of bodies at once


@pytest.mark.slow
def test_an_accelerators_wide_batches_give_forces_as_good():
    x = js.sample.plummer(20_000).state.x
    system = js.nbody(np.ones(len(x)), tree_tol=TOL)
    found, _ = with_waits(lambda x: js.accelerations(system, js.State(x, x)), x)
    exact = js.accelerations(js.nbody(system.masses), js.State(x, x))
    assert rms(relative_errors(found, exact)) <= 1.3 * TOL


@pytest.mark.slow
def test_two_processes_of_two_devices_share_a_run_with_the_same_accuracy():
    script, port = Path(__file__).with_name("shared_run.py"), free_port()
    with python(script, port, 0, devices=2) as first, python(script, port, 1, devices=2) as second:
        printed = [output_of(process).splitlines()[-1] for process in (first, second)]
    devices, kick_error, *gradient_errors = map(float, printed[0].split())
    assert printed[0] == printed[1] and devices == 4
    assert 0 < kick_error < 1.3 * TOL and all(0 < error < 0.02 for error in gradient_errors)
