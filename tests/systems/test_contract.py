"""What every system promises. Each case depends on time wherever its system can."""

import functools
import logging
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convergence import dop853, flat, measured_order, quick_jit
from jax.tree_util import Partial

import jaxsplit as js
from jaxsplit.astrometry.planets import Planets, Series
from jaxsplit.backends.lowering import native_allowed


class Case(NamedTuple):
    """`build(p)` is the system, and `equation` the same motion for p = 1, in NumPy, for SciPy."""

    build: Callable
    equation: Callable
    x: Any
    v: Any = None
    span: float = 2.0


def sin(a):
    return (jnp if isinstance(a, jax.Array) else np).sin(a)


def pendulum(t, x, p):
    return -p * sin(x) * (1 + 0.5 * sin(2 * t))


def pendulum_potential(t, x, p):
    return -2 * p * jnp.cos(x).sum() * (1 + 0.5 * jnp.sin(2 * t))


def pulsing_star(t, x, p):
    return -p * (1 + 0.2 * jnp.sin(t)) / jnp.linalg.norm(x)


def damping(t, x, p):
    return -p * (0.5 + x * x) * (1 + 0.3 * sin(t))


COUPLING = np.array([[-0.25, 1.0], [-1.0, 0.0]], np.float32)


def turning(t, x, p):
    return p * (1 + 0.5 * x[0] + 0.3 * sin(t)) * COUPLING


def dragged(t, x, v, p=1.0):
    return pendulum(t, x, 1.0) - 0.3 * p * (1 + (v * v).sum()) ** 0.5 * v + 0.5 * v[::-1] * x


def competing(t, x, p=1.0):
    return p * x * (1 + 0.5 * sin(2 * t) - x - COUPLING @ x)


def wind(p, t, x, v):
    return -0.2 * p * (1 + sin(t)) * (1 + (v * v).sum(-1, keepdims=True)) * v


def gravity(masses, extra=None):
    def equation(t, x, v):
        apart = x[None] - x[:, None]
        cubes = (np.sum(apart**2, -1) + np.eye(len(x))) ** 1.5
        pull = np.einsum("j,ijk->ik", masses, apart / cubes[..., None])
        return pull if extra is None else pull + extra(1.0, t, x, v)

    return equation


def coast(state, dt):
    return state.replace(x=state.x + dt * state.v)


def swing(p, state, dt):
    return state.replace(v=state.v + dt * pendulum(state.t, state.x, p))


def slow(state, dt):
    return state.replace(v=state.v * jnp.exp(dt * damping(state.t, state.x, 1.0)))


def damped_pendulum(t, x, v):
    return pendulum(t, x, 1.0) + damping(t, x, 1.0) * v


def varying_mass(t, q, p, k):
    return (p @ p) * (1 + 0.3 * q @ q) / 2 - k * jnp.cos(q).sum() * (1 + 0.5 * jnp.sin(2 * t))


def varying_mass_rates(t, q, p):
    return p * (1 + 0.3 * q @ q), pendulum(t, q, 1.0) - 0.3 * (p @ p) * q


def toy_planets(p):
    """A Sun at rest, and a heavy asteroid at (2, 1.6 s, 0.8 s²), where s = t / 8."""
    coefficients = np.zeros((1, 3, 3, 2))
    coefficients[0, :, :, 1] = [[0, 0, 0.8], [0, 1.6, 0], [2, 0, 0]]
    series = (Series(coefficients, -8.0, 16.0),)
    return Planets(jnp.stack([p, 0.1 * p]), series, ("Sun", "Ceres"), ((0,), (1,)), (-8.0, 8.0))


def among_toy_planets(t, x, v):
    r, toward = np.linalg.norm(x), np.array([2, t / 5, t * t / 80]) - x
    relativity = ((4 / r - v @ v) * x + 4 * (x @ v) * v) / js.orbits.C["au-day"] ** 2
    ra, dec = np.radians([286.13, 63.87])
    pole = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    z, radius = x @ pole, 696_000 / 149_597_870.7
    bulge = 1.5 * 2.196139e-7 * (radius / r) ** 2 * ((5 * (z / r) ** 2 - 1) * x - 2 * z * pole)
    return (relativity + bulge - x) / r**3 + 0.1 * toward / np.linalg.norm(toward) ** 3


PLANE = [1.0, -0.4], [0.3, 0.9]
MASSES = np.array([1.0, 0.05, 0.1])
BODIES = [[0.0, 0.0], [1.0, 0.0], [-0.3, 2.0]], [[0.0, -0.05], [0.1, 1.1], [-0.7, 0.0]]

CASES = {
    "newtonian": Case(
        lambda p: js.newtonian(pendulum, p), lambda t, x, v: pendulum(t, x, 1.0), *PLANE
    ),
    "conservative": Case(
        lambda p: js.conservative(pendulum_potential, p, mass=2.0),
        lambda t, x, v: pendulum(t, x, 1.0),
        *PLANE,
    ),
    "linear_in_velocity": Case(
        lambda p: js.linear_in_velocity(pendulum, damping, p), damped_pendulum, *PLANE
    ),
    "linear_in_velocity-matrix": Case(
        lambda p: js.linear_in_velocity(pendulum, turning, p, matrix=True),
        lambda t, x, v: pendulum(t, x, 1.0) + turning(t, x, 1.0) @ v,
        *PLANE,
    ),
    "velocity_dependent": Case(lambda p: js.velocity_dependent(dragged, p), dragged, *PLANE),
    "velocity_dependent-carried": Case(
        lambda p: js.velocity_dependent(dragged, p, reset=False), dragged, *PLANE
    ),
    "first_order": Case(lambda p: js.first_order(competing, p), competing, [0.3, 1.2], span=1.0),
    "first_order-cayley": Case(
        lambda p: js.first_order(competing, p, update="cayley"), competing, [0.3, 1.2], span=1.25
    ),
    "hamiltonian": Case(lambda p: js.hamiltonian(varying_mass, p), varying_mass_rates, *PLANE),
    "particle_sweep": Case(
        lambda p: js.particle_sweep(lambda t, x, v, i, p: dragged(t, x, v, p)[i], p),
        dragged,
        *PLANE,
    ),
    "split": Case(lambda p: js.split(coast, Partial(swing, p), slow), damped_pendulum, *PLANE),
    "nbody": Case(lambda p: js.nbody(MASSES, G=p), gravity(MASSES), *BODIES),
    "nbody-extra": Case(
        lambda p: js.nbody(MASSES, extra=Partial(wind, p)), gravity(MASSES, wind), *BODIES, 1.5
    ),
    "planetary": Case(lambda p: js.planetary(MASSES, G=p), gravity(MASSES), *BODIES, 4.0),
    "small_body": Case(
        lambda p: js.small_body(toy_planets(p)), among_toy_planets, [1, -0.4, 0.2], [0.3, 0.9, 0.1]
    ),
    "regularized": Case(
        lambda p: js.regularized(js.conservative(pulsing_star, p)),
        lambda t, x, v: -(1 + 0.2 * np.sin(t)) * x / np.linalg.norm(x) ** 3,
        *PLANE,
        4.0,
    ),
}


def systems(names, quick):
    """Parametrize by the name of a case. `make test` runs only the `quick` ones."""
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]
    return pytest.mark.parametrize("name", cases)


# Derivatives are slow to compile, so two variants that add little to them are left out there.
DISTINCT = [name for name in CASES if not name.endswith(("-carried", "-cayley"))]
every_system = systems(DISTINCT, ["newtonian"])


@pytest.fixture(params=["native", pytest.param("XLA", marks=pytest.mark.slow)])
def back_end(request, caplog):
    with native_allowed(request.param == "native"), caplog.at_level(logging.INFO, "jaxsplit"):
        yield
    if request.param == "native":
        assert [r.getMessage() for r in caplog.get_records("call") if "XLA takes" in r.msg] == []


on_both_back_ends = pytest.mark.usefixtures("back_end")


def start_of(case):
    return js.State(case.x, case.v, t=0.3)


# blanes_moan6 is no composition of r2, so it also tests how a kick of several flows is shared out.
@pytest.mark.parametrize(
    "method",
    ["r4"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("r2", "blanes_moan6", "r4_complex", "r6_complex")
    ],
)
@pytest.mark.parametrize("name", CASES)
@on_both_back_ends
def test_error_falls_as_the_order_of_the_method(name, method):
    case = CASES[name]
    exact = functools.partial(dop853, case.equation, start_of(case))
    order = measured_order(case.build(1.0), method, start_of(case), case.span, exact)
    assert order == pytest.approx(js.METHODS[method].order, abs=0.2)


@systems(CASES, ["velocity_dependent", "first_order", "planetary"])
@pytest.mark.unoptimized
@on_both_back_ends
def test_with_no_step_the_error_is_within_ten_tolerances(name):
    case, start = CASES[name], start_of(CASES[name])
    exact = dop853(case.equation, start, start.t + case.span)
    for tol in (1e-5, 1e-8, 1e-11):
        end = js.integrate(case.build(1.0), start, start.t + case.span, tol=tol)
        np.testing.assert_allclose(flat(end), exact, rtol=0, atol=10 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["velocity_dependent", "first_order", "hamiltonian", "planetary"])
@pytest.mark.unoptimized
def test_so_is_that_of_a_named_method_whose_steps_are_doubled(name):
    case, start = CASES[name], start_of(CASES[name])
    exact, t = dop853(case.equation, start, start.t + case.span), start.t + case.span
    for tol in (1e-5, 1e-8, 1e-11):
        end = js.integrate(case.build(1.0), start, t, tol=tol, method="sofroniou8")
        np.testing.assert_allclose(flat(end), exact, rtol=0, atol=10 * tol)


# Each row is one run: the parameter p, a factor on the first x and v, and the starting time.
KNOBS = np.array([[1.0, 1.0, 0.3], [0.8, 1.1, 0.0], [1.2, 0.9, -0.5]])
DT, STEPS = 0.125, np.array([1, 1, 1, 1, 1, 0.4])


def set_up(name, knobs):
    case, (p, factor, t) = CASES[name], knobs
    start = start_of(case)
    x, v = jax.tree.map(lambda a: factor * a.astype(knobs.dtype), (start.x, start.v))
    return case.build(p), js.State(x, v, t)


def score(end):
    return sum(jnp.sum(jnp.sin(leaf + 0.5)) for leaf in jax.tree.leaves((end.x, end.v)))


@functools.cache
def by_backpropagation(name):
    """For each row of knobs: the score, the final time, and the gradients of both."""

    def run(knobs):
        system, state = set_up(name, knobs)
        step = js.propagator(system, "r4")
        end = jax.lax.scan(lambda s, dt: (step(s, dt), None), system.start(state), DT * STEPS)[0]
        return score(end), end.t

    @quick_jit
    def pulled(knobs, cotangent):
        values, pull = jax.vjp(run, knobs)
        return values, pull(cotangent)[0]

    rows = [(*pulled(knobs, (1.0, 0.0)), pulled(knobs, (0.0, 1.0))[1]) for knobs in KNOBS]
    values, by_score, by_time = map(np.array, zip(*rows, strict=True))
    return *values.T, by_score, by_time


@every_system
@on_both_back_ends
def test_forward_derivatives_under_jit_and_vmap_equal_backpropagation(name):
    scores, times, gradients, time_gradients = by_backpropagation(name)
    directions = np.random.default_rng(0).uniform(0.5, 1.5, KNOBS.shape)

    def run(knobs, t_end):
        return score(js.integrate(*set_up(name, knobs), t_end, dt=DT, method="r4"))

    values, slopes = quick_jit(lambda *moving: jax.jvp(jax.vmap(run), *moving))(
        (KNOBS, times), (directions, np.sum(directions * time_gradients, 1))
    )
    np.testing.assert_allclose(values, scores, rtol=0, atol=1e-12)
    np.testing.assert_allclose(slopes, np.sum(directions * gradients, 1), rtol=0, atol=1e-9)


@every_system
@on_both_back_ends
def test_reverse_derivatives_of_a_batch_equal_backpropagation(name):
    scores, times, gradients, time_gradients = by_backpropagation(name)

    def run(knobs, t_end):
        systems, states = jax.vmap(functools.partial(set_up, name))(knobs)
        ends = js.integrate_batch(systems, states, t_end, in_axes=(0, 0, 0), dt=DT, method="r4")
        values = jax.vmap(score)(ends)
        return values.sum(), values

    (by_knobs, by_end), values = quick_jit(jax.grad(run, (0, 1), has_aux=True))(KNOBS, times)
    np.testing.assert_allclose(values, scores, rtol=0, atol=1e-12)
    total = by_knobs + np.asarray(by_end)[:, None] * time_gradients
    np.testing.assert_allclose(total, gradients, rtol=0, atol=1e-9)


@pytest.mark.slow
@every_system
@pytest.mark.unoptimized
@pytest.mark.parametrize(
    "back_end", ["native", pytest.param("XLA", marks=pytest.mark.thorough)], indirect=True
)
def test_the_gradient_of_a_batch_with_a_tolerance_equals_finite_differences(name, back_end):
    def run(knobs):
        return score(js.integrate(*set_up(name, knobs), 1.0))

    values, gradients = quick_jit(jax.vmap(jax.value_and_grad(run)))(KNOBS)
    direction = np.array([0.7, 1.0, -1.3])
    for knobs, value, gradient in zip(KNOBS, values, gradients, strict=True):
        below, middle, above = (run(knobs + h * direction) for h in (-1e-5, 0, 1e-5))
        assert value == pytest.approx(float(middle), abs=1e-10)
        assert gradient @ direction == pytest.approx(float(above - below) / 2e-5, abs=1e-6)


@every_system
@pytest.mark.parametrize("dt", [DT, None], ids=["fixed", "tolerance"])
def test_float32_lowers_for_every_accelerator_with_no_float64_and_no_host_callback(name, dt):
    def run(knobs):
        end = js.integrate(*set_up(name, knobs), 2.0, dt=dt)
        return end.t, end.x, end.v

    # With float64 switched on, nothing but the library keeps the work in float32.
    exported = jax.export.export(jax.jit(run), platforms=["cuda", "rocm", "tpu"])(
        KNOBS[0].astype(np.float32)
    )
    assert {aval.dtype for aval in exported.out_avals} == {np.dtype(np.float32)}
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    arithmetic = re.findall(r"stablehlo\.(?:add|multiply|divide|while)\b.*", text)
    assert any("f32" in line for line in arithmetic)
    assert not [line for line in arithmetic if "f64" in line]
