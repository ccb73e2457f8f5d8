import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, Counter, by_hand, gravity, spring

import jaxsplit as js

KEPLER = js.newtonian(gravity, 1.0)


def driven(t, x):
    return -x + jnp.cos(2 * t)


def driven_motion(t, t0):
    """From x = -cos(2 t0)/3 + 1, with the velocity of the steady response."""
    return np.cos(t - t0) - np.cos(2 * t) / 3


def test_span_of_1_with_dt_03_is_three_steps_and_a_side_step():
    end = js.integrate(KEPLER, CIRCLE, 1.0, dt=0.3, method="r2")
    third = by_hand(KEPLER, CIRCLE, 0.3, 3, "r2")
    np.testing.assert_allclose(end.x, js.propagator(KEPLER, "r2")(third, 0.1).x, rtol=1e-14)
    np.testing.assert_allclose(end.final.x, third.x, rtol=1e-14)
    assert (end.t, end.final.t, end.status) == (1.0, 3 * 0.3, js.Status.DONE)
    assert end.x.shape == (2,) and end.ok.shape == ()


@pytest.mark.slow
def test_awkward_step_finishes_at_exactly_the_times_asked_for():
    ts = np.linspace(0, 60, 600)
    run = js.integrate(KEPLER, CIRCLE, ts, dt=2 * np.pi * 0.64108339**1.5 / 31)
    np.testing.assert_array_equal(run.t, ts)
    np.testing.assert_allclose(run.x, np.stack([np.cos(ts), np.sin(ts)], 1), atol=1e-11)
    assert run.state(-1).t == 60


@pytest.mark.parametrize("method", ["rkn8", "rkn6"])
def test_times_may_be_unsorted_repeated_and_on_both_sides_of_the_start(method):
    for t0, ts in [(0, [-2, -1, 1, 1, 3]), (0.7, [3.3, -4.1, 0.7, 0.69, 1]), (5, [4, 3, 2, 1, 0])]:
        start = js.State(driven_motion(t0, t0), 2 * np.sin(2 * t0) / 3, t0)
        run = js.integrate(js.newtonian(driven), start, ts, dt=0.07, method=method)
        np.testing.assert_allclose(run.x, driven_motion(np.array(ts), t0), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "compensated"), [("r4", False), ("rkn6", True)])
def test_saving_or_stopping_on_the_way_changes_no_bit(method, compensated):
    system = js.newtonian(lambda t, x: gravity(t, x, 1 + 0.1 * jnp.sin(t)))
    options = {"dt": 0.037, "method": method, "compensated": compensated}
    start = CIRCLE.replace(t=0.1)
    whole = js.integrate(system, start, [9.0, 9.0, 9.0], **options)
    saved = js.integrate(system, start, [1.23, 4.56, 9.0], **options)
    half = js.integrate(system, start, [1.0, 2.0, 3.21], **options)
    resumed = js.integrate(system, half.final, [9.0, 9.0, 9.0], **options)
    for other in (saved, resumed):
        np.testing.assert_array_equal(other.x[-1], whole.x[-1])
        np.testing.assert_array_equal(other.final.v, whole.final.v)

    # A changed state is obeyed, whatever its aux remembers.
    kicked = half.final.replace(v=1.01 * half.final.v)
    found = js.integrate(system, kicked, [9.0, 9.0, 9.0], **options)
    wanted = js.integrate(system, kicked.replace(aux=None), [9.0, 9.0, 9.0], **options)
    np.testing.assert_allclose(found.x, wanted.x, rtol=1e-12)


def test_save_keeps_a_reduced_quantity_in_place_of_x_and_v():
    run = js.integrate(KEPLER, CIRCLE, [1.0, 2.0], dt=0.1, save=lambda s: {"y": s.x[1], "t": s.t})
    np.testing.assert_allclose(run.saved["y"], np.sin(run.saved["t"]), rtol=1e-12)
    assert run.x is None and run.v is None
    with pytest.raises(ValueError, match="save="):
        run.state(0)


def test_compensated_sums_rescue_a_long_float32_run():
    start = js.State(np.float32(1), np.float32(0))
    errors = []
    for compensated in (False, True):
        options = {"dt": 2.0**-16, "method": "r2", "compensated": compensated}
        end = js.integrate(js.newtonian(spring, 1.0), start, 8.0, **options)
        assert end.x.dtype == end.t.dtype == np.float32
        errors.append(np.hypot(float(end.x) - np.cos(8), float(end.v) + np.sin(8)))
    assert errors[1] < 1e-7 and errors[0] > 30 * errors[1]


def test_new_numbers_of_the_same_shapes_compile_nothing_again(compiles):
    force, other = Counter().force, js.State(np.array([2, 1]), jnp.ones(2), t=4)
    js.integrate(js.newtonian(force, 1.5), CIRCLE, [1.0, 2.0], dt=0.1)
    before = len(compiles)
    js.integrate(js.newtonian(force, np.float64(3)), other, np.array([700, -5]), dt=1)
    assert len(compiles) == before


def test_variable_that_a_force_reads_may_be_given_a_new_value():
    def force(t, x):
        return -k * x

    for k in (1.0, 4.0):
        end = js.integrate(js.newtonian(force), js.State(1.0, 0.0), 1.0, dt=0.1)
        assert end.x == pytest.approx(np.cos(k**0.5))


def test_orbit_that_turns_non_finite_is_marked_from_there_on_with_a_warning():
    system = js.newtonian(lambda t, x: jnp.sqrt(1.5 - t) + 0 * x)
    with pytest.warns(RuntimeWarning, match=r"non-finite in the step after t = 1\.4\b") as caught:
        run = js.integrate(system, js.State(0.0, 0.0), [3.0, 1.0, -1.0, 2.0], dt=0.35, method="r2")
    assert caught[0].filename == __file__
    assert run.ok.tolist() == np.isfinite(run.x).tolist() == [False, True, True, False]
    assert run.status is js.Status.NON_FINITE and np.isfinite(run.final.x)


def test_traced_invalid_input_takes_no_step_and_says_so():
    run = jax.jit(lambda x, ts, dt: js.integrate(KEPLER, CIRCLE.replace(x=x), ts, dt=dt))
    x, ts = jnp.array([1.0, 0.0]), jnp.array([1.0, 2.0])
    assert run(x, ts, 0.1).status is js.Status.DONE
    bad_steps = [(x, ts, dt) for dt in (0.0, -0.1, np.nan, np.inf, 1e-300)]
    for arguments in [*bad_steps, (x * np.nan, ts, 0.1), (x, ts * np.inf, 0.1)]:
        result = run(*arguments)
        assert result.status is js.Status.INVALID_INPUT and not result.ok.any()


@pytest.mark.slow
def test_progress_bar_runs_to_the_end_and_changes_no_bit(capsys):
    shown = js.integrate(KEPLER, CIRCLE, 1.0, dt=0.3, method="r2", progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(shown.x, js.integrate(KEPLER, CIRCLE, 1.0, dt=0.3, method="r2").x)
