"""Richardson's extrapolation, which is the default with a tolerance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, Counter, gravity, spring
from convergence import quick_jit

import jaxsplit as js
from jaxsplit.methods.extrapolation import Extrapolation
from jaxsplit.stepping.adaptive.extrapolators import extrapolator
from jaxsplit.stepping.stepper import Tick

slow = pytest.mark.slow


def coast(state, dt):
    return state.replace(x=state.x + dt * state.v)


def fall(state, dt):
    return state.replace(v=state.v + dt * gravity(state.t, state.x, 1.0))


# One motion, by each of the three kinds of sub-step.
KEPLER = {
    "leapfrog": js.newtonian(gravity, 1.0),
    "midpoint": js.velocity_dependent(lambda t, x, v: gravity(t, x, 1.0)),
    "flows": js.split(coast, fall),
}
STEPS = {4: 400, 6: 300}
every_kind = pytest.mark.parametrize("kind", KEPLER)


def at_apocentre(e):
    e = np.asarray(e, float)[..., None]
    return js.State((1 + e) * [1, 0], np.sqrt((1 - e) / (1 + e)) * [0, 1])


@pytest.mark.parametrize("order", [4, 8, 12, 14, 16])
def test_the_weights_cancel_each_even_power_below_the_order(order):
    def extrapolated(power):
        best = error = 0.0
        for n, weights in enumerate(Extrapolation(order=order).weights, 1):
            gap = n**-power - best
            best, error = best + weights.gain * gap, error + weights.error_gain * gap
        return best, error

    best, error = np.transpose([extrapolated(power) for power in range(0, order + 1, 2)])
    assert (best[0], error[0]) == (1, 0)
    np.testing.assert_allclose(np.r_[best[1:-1], error[1:-2]], 0, atol=1e-14)
    assert min(abs(best[-1]), abs(error[-2])) > 1e-10


@pytest.mark.parametrize("order", [4, pytest.param(6, marks=slow)])
@pytest.mark.parametrize("kind", ["leapfrog", "midpoint", pytest.param("flows", marks=slow)])
@pytest.mark.unoptimized
def test_the_error_falls_as_the_order(kind, order):
    method = Extrapolation(order=order, by_midpoint=kind == "midpoint")
    start, t = at_apocentre(0.7), jnp.zeros(())
    phase = KEPLER[kind].enter(jax.tree.map(jnp.asarray, start)).compensated()

    @quick_jit
    def march(steps):
        stepper = extrapolator(KEPLER[kind], method, t, phase)
        return jax.lax.fori_loop(
            0, steps, lambda i, p: stepper.step(Tick(t, i, 5 / steps), p), phase
        )

    exact = js.orbits.kepler(1.0, start.x, start.v, 5.0)[0]
    coarse, fine = (np.linalg.norm(march(n * STEPS[order]).x - exact) for n in (1, 2))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@every_kind
@pytest.mark.parametrize(
    "tols",
    [10.0 ** -np.arange(6, 16), pytest.param(10.0 ** -np.arange(1, 6), marks=slow)],
    ids=["tight", "loose"],
)
@pytest.mark.unoptimized
def test_one_turn_is_within_ten_tolerances_or_rounding_and_no_tolerance_hangs(kind, tols):
    e, tol = (a.ravel() for a in np.meshgrid([0.0, 0.1, 0.5, 0.9], tols))
    start = at_apocentre(e)
    run = js.integrate_batch(KEPLER[kind], start, 2 * np.pi, tol=tol)
    misses = np.linalg.norm(run.x - start.x, axis=1)
    assert (misses <= 10 * tol + (3e-12 if kind == "flows" else 3e-13)).all()
    assert run.steps.max() < 250


@pytest.mark.parametrize("kind", ["leapfrog", "midpoint"])
@pytest.mark.parametrize("tol", [1e-12, pytest.param(1e-4, marks=slow)])
def test_an_orbit_alone_whose_sequences_share_a_vector_has_the_bits_that_it_has_in_a_batch(
    kind, tol
):
    batch = js.integrate_batch(KEPLER[kind], at_apocentre([0.1, 0.8]), 9.0, tol=tol)
    alone = js.integrate(KEPLER[kind], at_apocentre(0.8), 9.0, tol=tol)
    np.testing.assert_array_equal([alone.x, alone.v], [batch.x[1], batch.v[1]])


@pytest.mark.unoptimized
def test_a_general_force_is_never_differentiated_and_no_step_is_doubled():
    counter = Counter()

    @jax.custom_jvp
    def opaque(x):
        return counter.counted_force(0.0, x, 1.0)

    @opaque.defjvp
    def _(primals, tangents):
        raise AssertionError("the force was differentiated")

    system, runs = js.first_order(lambda t, x: opaque(x)), []
    calls = counter.calls_in(lambda: runs.append(js.integrate(system, js.State(1.0), 9.0)))
    assert runs[0].x == pytest.approx(np.exp(-9), rel=1e-11)
    trials = runs[0].final.aux.memory.trials + 1
    assert calls == trials * (1 + 7 * 8 + 2)


def switched(t, x, moment):
    return jnp.where(t < moment, 1.0, 1.01) - x


@pytest.mark.parametrize(
    "build",
    [js.newtonian, lambda f, a: js.velocity_dependent(lambda t, x, v, a: f(t, x, a), a)],
    ids=["leapfrog", "midpoint"],
)
@pytest.mark.unoptimized
def test_a_jump_in_the_force_is_seen_anywhere_in_a_step(build):
    ends = np.geomspace(1e-8, 1e-2, 7)
    moments = 1 + np.r_[ends, np.linspace(0.01, 0.99, 50), 1 - ends] / 4
    run = js.integrate_batch(
        build(switched, moments),
        js.State(0.0, 0.0),
        3.0,
        dt=0.25,
        tol=1e-12,
        in_axes=(0, None, None),
    )
    exact = 1 - np.cos(3) + 0.01 * (1 - np.cos(3 - moments))
    np.testing.assert_allclose(run.x, exact, rtol=0, atol=1e-11)


def beside_a_large_one(t, y, size):
    return jnp.array([size * (2 + jnp.cos(t / 50)), y[2], -y[1]])


@pytest.mark.unoptimized
def test_one_large_component_does_not_loosen_the_others():
    for size in (1.0, 1e6):
        system = js.first_order(beside_a_large_one, size)
        for tol in (1e-8, 1e-12):
            end = js.integrate(system, js.State([1e5 * size, 1, 0]), 30.0, tol=tol)
            np.testing.assert_allclose(end.x[1:], [np.cos(30), -np.sin(30)], rtol=0, atol=10 * tol)


@slow
@pytest.mark.parametrize(
    ("rate", "start", "exact"),
    [
        (lambda t, y: 1 - jnp.exp(y), 1.0, 0.0),
        (lambda t, y: y * (1 - y), 0.1, 1.0),
        (lambda t, y: jnp.array([jnp.cos(t), (1 + y[0]) - y[0] - 1]), [0, 0], [np.sin(100), 0]),
        (lambda t, y: 2 + jnp.sin(y) ** 2 + jnp.cos(y) ** 2, 1e7, 1e7 + 300),
    ],
    ids=["a difference", "a rest point", "an entry of noise", "a large angle"],
)
@pytest.mark.unoptimized
def test_a_rate_that_ends_in_rounding_does_not_shrink_the_steps(rate, start, exact):
    end = js.integrate(js.first_order(rate), js.State(start), 100.0, tol=1e-15)
    np.testing.assert_allclose(end.x, exact, rtol=1e-15, atol=1e-12)
    assert end.steps < 1000


def in_polar_coordinates(t, x, v):
    return jnp.array([x[0] * v[1] ** 2 - 1 / x[0] ** 2, -2 * v[0] * v[1] / x[0]])


def in_the_rotating_frame(t, x, v):
    pulls = gravity(t, x + np.array([0.01, 0]), 0.99) + gravity(t, x - np.array([0.99, 0]), 0.01)
    return pulls + x + 2 * jnp.array([v[1], -v[0]])


@slow
@pytest.mark.parametrize(
    ("force", "x", "v", "end"),
    [
        (in_polar_coordinates, [1.3, 0], [0, 1.3**-1.5], [1.3, 10 * np.pi * 1.3**-1.5]),
        (in_the_rotating_frame, [0.49, 0.75**0.5], [0, 0], [0.49, 0.75**0.5]),
        (lambda t, x, v: -x - 0.01 * jnp.sign(v), 1.0, 0.0, 0.8),
    ],
    ids=["a circle", "a Lagrange point", "dry friction"],
)
def test_a_start_where_the_force_is_rounding_or_jumps_is_followed_with_no_warning(force, x, v, end):
    run = js.integrate(js.velocity_dependent(force), js.State(x, v), 10 * np.pi)
    np.testing.assert_allclose(run.x, end, rtol=0, atol=1e-11)
    assert run.steps < 2000 and run.step_error < 1e-12


def in_a_frame(t, x, v, gm, drag, place, speed):
    return gravity(t, x - place - speed * t, gm) - drag * (v - speed)


@slow
def test_units_and_frames_do_not_change_the_steps_of_a_general_force():
    def run(length=1.0, time=1.0, place=0.0, speed=0.0):
        start, unit = at_apocentre(0.6), length / time
        system = js.velocity_dependent(in_a_frame, length * unit**2, 0.01 / time, place, speed)
        start = js.State(start.x * length + place, start.v * unit + speed)
        end = js.integrate(system, start, 10 * time, tol=1e-6)
        return (end.x - place - speed * end.t) / length, end.steps

    x, steps = run()
    for other in run(1.496e11, 5e6), run(1e-10, 1e-15), run(place=100.0), run(speed=50.0):
        np.testing.assert_allclose(other[0], x, atol=1e-8, rtol=0)
        assert other[1] == steps


@slow
@every_kind
@pytest.mark.unoptimized
def test_a_run_resumes_to_the_same_bits_and_a_splitting_goes_on_afresh(kind):
    run = functools.partial(js.integrate, KEPLER[kind])
    start = at_apocentre(0.5)
    halfway = run(start, 3.3).final
    np.testing.assert_array_equal(run(halfway, 2 * np.pi).x, run(start, 2 * np.pi).x)
    if kind == "midpoint":
        # Its acceleration rides along in a splitting, and an extrapolation leaves it behind.
        carried = js.velocity_dependent(lambda t, x, v: gravity(t, x, 1.0), reset=False)
        halfway = js.integrate(carried, start, 3.3).final
        end = js.integrate(carried, halfway, 2 * np.pi, method="r4", tol=1e-9)
        np.testing.assert_allclose(end.x, start.x, atol=1e-7)


@slow
def test_over_many_turns_the_energy_is_kept_better_than_by_a_splitting_at_equal_cost():
    kepler, start = js.conservative(js.potentials.point_mass(1.0)), at_apocentre(0.2)

    def drift_and_calls(method, stages, tol):
        end = js.integrate(kepler, start, 20_000 * np.pi, tol=tol, method=method)
        return abs(js.energy(kepler, end) / -0.5 - 1), end.steps * stages

    for ours, theirs in (1e-7, 1e-7), (1e-10, 1e-10), (1e-14, 1e-13):
        found, other = drift_and_calls(None, 22, ours), drift_and_calls("rkn8", 21, theirs)
        assert found[0] <= other[0] and found[1] <= other[1]
    assert found[0] < 2e-12


def test_it_is_refused_by_name_where_a_fixed_step_is_needed():
    system = js.newtonian(spring, 1.0)
    for call in (
        lambda: js.integrate(system, CIRCLE, 1.0, dt=0.1, method="extrapolation"),
        lambda: js.propagator(system, "extrapolation"),
        lambda: js.triple_jump("extrapolation"),
        lambda: js.tune(system, CIRCLE, 1.0, 1e-6, methods="extrapolation", batch=False),
    ):
        with pytest.raises(ValueError, match="goes only with a tolerance"):
            call()
    with pytest.raises(ValueError, match="nearest names are extrapolation"):
        js.integrate(system, CIRCLE, 1.0, method="extrapolate")
    named = js.integrate(KEPLER["leapfrog"], CIRCLE, 1.0, method="extrapolation")
    np.testing.assert_array_equal(named.x, js.integrate(KEPLER["leapfrog"], CIRCLE, 1.0).x)
