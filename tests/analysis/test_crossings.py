import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convergence import dop853, quick_jit
from jax.tree_util import Partial

import jaxsplit as js
from examples import poincare_section, transit_times
from examples.close_approaches import sun

DONE, TOO_MANY = js.Status.DONE, js.Status.TOO_MANY_CROSSINGS
COSINE, SINE = js.State(1.0, 0.0), js.State(0.0, 1.0)


def hooke(t, x, k):
    return -k * x


def chosen(which, state):
    """Several conditions in one compiled program."""
    x = state.x
    options = [x, jnp.sin(state.t), x**3, jnp.expm1(-2000 * x), jnp.sqrt(x + 0.5) - 0.5**0.5]
    return jnp.stack(options)[which]


POSITION, CLOCK, FLAT, STEEP, UNDEFINED = (Partial(chosen, i) for i in range(5))


def search(start, t_end, condition=POSITION, k=1.0, dt=0.1, **options):
    return js.crossings(
        js.newtonian(hooke, k), start, t_end, condition, max_count=3, dt=dt, **options
    )


def assert_zeros(solution, expected, status=DONE, atol=1e-12):
    unused = 3 - len(expected)
    assert solution.status == status
    assert solution.ok.tolist() == [True] * len(expected) + [False] * unused
    np.testing.assert_allclose(solution.t, [*expected, *[np.nan] * unused], rtol=0, atol=atol)
    np.testing.assert_array_equal(np.isnan(solution.x), ~np.asarray(solution.ok))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "t_end", "half_turns", "status"),
    [
        pytest.param(COSINE, 6.0, [0.5, 1.5], DONE, id="rows to spare"),
        pytest.param(COSINE, 8.0, [0.5, 1.5, 2.5], DONE, id="max_count met"),
        pytest.param(COSINE, 12.0, [0.5, 1.5, 2.5], TOO_MANY, id="max_count passed"),
        pytest.param(COSINE, -6.0, [-0.5, -1.5], DONE, id="backwards"),
        pytest.param(COSINE, 1.57, [], DONE, id="ends just before a zero"),
        pytest.param(COSINE, 1.571, [0.5], DONE, id="ends just after a zero"),
        pytest.param(COSINE, 0.0, [], DONE, id="no span"),
        pytest.param(SINE, 7.0, [1, 2], DONE, id="starts on the surface"),
        pytest.param(js.State(0.0, 0.0), 7.0, [], DONE, id="stays on the surface"),
    ],
)
def test_a_spring_passes_zero_every_half_turn(start, t_end, half_turns, status):
    assert_zeros(search(start, t_end), np.pi * np.array(half_turns), status)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("steps", [2, 3, 7, 10, 33])
def test_zeros_on_grid_points_and_at_the_end_count_once(steps, sign):
    zeros = search(COSINE, sign * 3 * np.pi, CLOCK, dt=np.pi / steps)
    assert_zeros(zeros, sign * np.pi * np.arange(1, 4))


def test_zeros_in_consecutive_steps_are_all_found():
    zeros = search(js.State(1.0, 0.0, t=1.0), 10.0, CLOCK, k=0.0, dt=3.0)
    assert_zeros(zeros, np.pi * np.arange(1, 4))


@pytest.mark.parametrize("condition", [FLAT, STEEP])
def test_flat_and_steep_conditions_lose_no_accuracy(condition):
    assert_zeros(search(COSINE, 6.0, condition), [np.pi / 2, 3 * np.pi / 2])


def test_a_condition_that_turns_nan_ends_the_search_aloud():
    with pytest.warns(RuntimeWarning, match="non-finite"):
        assert_zeros(search(COSINE, 9.0, UNDEFINED), [np.pi / 2], js.Status.NON_FINITE)


@pytest.mark.slow
def test_direction_goes_by_time_whichever_way_the_run_goes():
    assert_zeros(search(COSINE, 9.0, direction=-1), [np.pi / 2, 5 * np.pi / 2])
    assert_zeros(search(COSINE, -9.0, direction=-1), [-3 * np.pi / 2])


@pytest.mark.slow
def test_a_search_from_final_finds_the_zeros_left_out():
    assert_zeros(search(search(COSINE, 15.0).final, 15.0), [3.5 * np.pi, 4.5 * np.pi])


def gap_minus(length, state):
    return state.x[1, 0] - state.x[0, 0] - length


@pytest.mark.parametrize(
    ("zero_at", "t_end", "found", "collides"),
    [
        (1.0, 3.0, True, True),
        (1.53, 3.0, True, True),
        (1.53, 1.54, True, False),
        (1.53, 1.56, True, True),
        (1.57, 3.0, False, True),
        (1.57, 1.54, False, False),
        (1.8, 1.56, False, True),
    ],
)
def test_a_zero_a_collision_and_the_end_are_taken_in_order(zero_at, t_end, found, collides):
    """The bodies coast, and touch at t = 1.55, in the step from 1.5 to 1.6."""
    system = js.nbody([1e-20, 1e-20], min_distance=0.45)
    start = js.State([[0.0, 0], [2, 0]], [[0.0, 0], [-1, 0]])
    zeros = js.crossings(system, start, t_end, Partial(gap_minus, 2 - zero_at), max_count=2, dt=0.1)
    np.testing.assert_allclose(zeros.t, [zero_at if found else np.nan, np.nan], atol=1e-13)
    assert zeros.status == (js.Status.COLLISION if collides else DONE)


@pytest.mark.slow
def test_a_regularized_comet_turns_every_half_period():
    comet, start = js.regularized(js.conservative(sun)), js.State([1e-3, 0], [0, 1999**0.5])
    turns = js.crossings(
        comet, start, 10.0, lambda s: s.x @ s.v, max_count=3, dt=3e-4, save=lambda s: s.x[0]
    )
    np.testing.assert_allclose(turns.t, np.pi * np.arange(1, 4), rtol=1e-11)
    np.testing.assert_allclose(turns.saved, [-1.999, 1e-3, -1.999], rtol=1e-11)


@pytest.mark.slow
def test_gradients_are_exact_in_a_batch_with_unused_rows():
    def total(k):
        zeros = search(COSINE, 6.0, lambda s: s.x, k, adjoint="reversible")
        return jnp.nansum(zeros.t**2) + jnp.nansum(zeros.v**2), zeros.ok.sum()

    k = np.array([0.01, 1.0, 2.0])
    slopes, counts = quick_jit(jax.vmap(jax.grad(total, has_aux=True)))(k)
    assert counts.tolist() == [0, 2, 3]
    # At zero number n, t² = (n − ½)² π² / k and v² = k.
    expected = counts - np.array([0, 2.5, 8.75]) * np.pi**2 / k**2
    np.testing.assert_allclose(slopes, expected, rtol=1e-10)


@pytest.mark.slow
def test_the_henon_heiles_section_lies_on_the_true_orbits(tmp_path):
    points = jax.tree.map(np.asarray, poincare_section.main(["--quick", "--out", str(tmp_path)]))
    assert points.ok.all() and (points.v[..., 0] > 0).all()
    assert abs(points.x[..., 0]).max() < 1e-15

    def force(t, x, v):
        return [-x[0] - 2 * x[0] * x[1], -x[1] - x[0] ** 2 + x[1] ** 2]

    y = poincare_section.HEIGHTS[3]
    start = js.State([0, y], [np.sqrt(1 / 4 - y**2 + 2 * y**3 / 3), 0])
    exact = dop853(force, start, points.t[3, 9])
    np.testing.assert_allclose([*points.x[3, 9], *points.v[3, 9]], exact, atol=1e-9)


@pytest.mark.slow
def test_transit_times_weigh_the_unseen_neighbour(tmp_path):
    result = transit_times.main(["--quick", "--out", str(tmp_path)])
    assert result.converged and result.chi2 < 2 * result.dof
    assert abs(result.params["mass"] - 30) < 3 * result.errors["mass"] < 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_count": 0}, "max_count is 0"),
        ({"direction": 2}, "direction is 2"),
        ({"t_end": [1.0, 2.0]}, "give one time"),
        ({"t_end": np.inf}, "give finite times"),
        ({"condition": lambda s: s.x > 0}, "returned bool"),
        ({"condition": lambda s: jnp.ones((2, 2)) * s.x}, "one real number"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"t_end": 1.0, "condition": POSITION, "max_count": 3, "dt": 0.1, **changes}
    with pytest.raises(ValueError, match=message):
        js.crossings(js.newtonian(hooke, 1.0), COSINE, **arguments)


@pytest.mark.slow
def test_a_blow_up_after_a_zero_spoils_neither_its_gradient_nor_a_terminal_search():
    # Above the ground it falls freely. Below, a huge force throws it to overflow.
    def fall(g, terminal):
        system = js.newtonian(lambda t, x: -g + jnp.minimum(x + 1, 0) ** 9)
        options = {"max_count": 1, "terminal": terminal, "dt": 0.3, "method": "r2"}
        found = js.crossings(system, js.State(2.0, 0.0), 9.0, lambda s: s.x, **options)
        return found.t[0], found.status

    (t, status), slope = jax.jit(jax.value_and_grad(lambda g: fall(g, False), has_aux=True))(1.0)
    assert (float(t), float(slope)) == pytest.approx((2, -1)) and status == js.Status.NON_FINITE
    assert fall(1.0, True)[1] is js.Status.DONE
