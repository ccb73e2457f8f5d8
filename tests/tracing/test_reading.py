"""A system built anew uses today's values, and an unchanged one is not compiled again."""

import functools
import gc
import pickle
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import spring
from jax import lax

import jaxsplit as js
from jaxsplit.tracing.function import Function

START = js.State(0.0, 0.0)
call = jax.jit(lambda function, x: function(x))


def pull(system):
    """The size of a steady force, from how far it moves a body."""
    return 2 * js.integrate(system, START, 1.0, dt=0.5, method="r2").x


class Holder:
    def __init__(self, world):
        self.world = world

    def method(self, x):
        return self.world.g * x

    __call__ = method


def readers(world):
    """Each way to read a variable gives `world.g * x`."""

    def helper(x):
        return world.g * x

    def body(_, x):
        return world.g * x

    return {
        "helper": lambda x: helper(x),
        "method": Holder(world).method,
        "object": Holder(world),
        "partial": functools.partial(lambda w, x: w.g * x, world),
        "jitted": jax.jit(helper),
        "jitted inline": jax.jit(helper, inline=True),
        "jitted, with an array": jax.jit(lambda x: jnp.sum(world.table * x)),
        "applied to an entry": lambda x: jnp.full(1, x).at[0].apply(helper)[0],
        "converted closure": lambda x: jax.closure_convert(helper, x)[0](x),
        "loop": lambda x: lax.fori_loop(0, 1, body, x),
        "checkpoint": jax.checkpoint(helper),
        "array changed in place": lambda x: jnp.sum(world.table * x),
        "0-d array changed in place": lambda x: world.one * x,
    }


@pytest.mark.parametrize("way", readers(None))
def test_a_function_wrapped_anew_sees_a_change_however_it_reads_it(way):
    world = types.SimpleNamespace(g=0.0, table=np.zeros(2000), one=np.zeros(()))
    read, wrapped = readers(world)[way], []
    for g in (1.0, 2.0, 1.0):
        world.g = world.table[1000] = world.one[()] = g
        wrapped.append(Function.of("f(x)", read))
        assert call(wrapped[-1], 1.0) == g
    first, second, third = map(jax.tree.structure, wrapped)
    assert first == third != second
    # One that has been read keeps its values, in a new compilation too.
    assert jax.jit(lambda x: wrapped[1](x))(1.0) == 2.0


def test_a_change_in_a_custom_derivative_alone_is_seen():
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    for slope in (2.0, 3.0):
        assert jax.grad(call, 1)(Function.of("f(x)", identity), 1.0) == slope


def test_a_new_potential_of_the_librarys_own_is_not_traced_again():
    assert js.energy(js.conservative(js.potentials.nfw(1.0, 1.0)), js.State([1, 0], [0, 0])) < 0
    with mock.patch("jaxsplit.tracing.reading.Program", side_effect=AssertionError) as traced:
        js.energy(js.conservative(js.potentials.nfw(2.0, 1.0)), js.State([1, 0], [0, 0]))
    assert not traced.called


def test_functions_that_agree_on_one_shape_are_told_apart_on_another():
    first, second = (Function.of("f(x)", lambda x, n=n: x[:n].sum()) for n in (2, 3))
    assert call(first, np.ones(2)) == call(second, np.ones(2)) == 2
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert (call(first, np.ones(3)), call(second, np.ones(3))) == (2, 3)


def test_a_system_is_read_at_its_first_use_and_leaves_no_trace_on_later_ones(compiles):
    def force(t, x):
        return g + 0 * x

    g = 1.0
    early = js.newtonian(force)
    g = 2.0
    assert pull(early) == 2
    g = 1.0
    assert (pull(js.newtonian(force)), pull(early)) == (1, 2)
    compiles.clear()
    assert pull(js.newtonian(force)) == 1
    assert not compiles


@pytest.mark.slow
@pytest.mark.unoptimized
def test_an_equal_lambda_compiles_nothing_again_under_any_transformation(compiles):
    def system(k):
        return js.newtonian(lambda t, x, k: g * k + 0 * x, k)

    outer = jax.jit(pull)
    ways = [
        lambda: outer(system(1.0)),
        lambda: jax.grad(lambda k: pull(system(k)))(1.0),
        lambda: jax.vmap(lambda k: pull(system(k)))(np.ones(2))[0],
    ]
    for g in (1.0, 2.0):
        assert [way() for way in ways] == [g] * 3
    compiles.clear()
    assert [way() for way in ways] == [g] * 3
    assert not compiles


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_force_may_close_over_a_tracer_with_the_check_for_leaks_on(request):
    gc.freeze()  # the check walks all the rest of the heap at every trace
    request.addfinalizer(gc.unfreeze)

    def distance(k):
        return pull(js.newtonian(lambda t, x: k**2 + 0 * x))

    with jax.checking_leaks():
        assert [jax.grad(distance)(k) for k in (1.0, 3.0)] == [2, 6]
        assert jax.jit(jax.vmap(distance))(np.array([1.0, 3.0])).tolist() == [1, 9]


@pytest.mark.slow
def test_saved_values_conditions_energy_and_steps_use_the_values_of_today():
    def save(state):
        return g * state.t

    def condition(state):
        return state.t - g / 4

    def slope(t, x):
        return -g * x

    steady, options = js.newtonian(spring, 0.0), {"dt": 0.1, "method": "r2"}
    for g in (1.0, 2.0):
        assert js.integrate(steady, START, 1.0, save=save, **options).saved == g
        found = js.crossings(steady, START, 1.0, condition, max_count=1, **options)
        assert found.t[0] == pytest.approx(g / 4)
        assert js.energy(js.conservative(slope), js.State(1.0, 0.0)) == -g
        assert js.propagator(js.conservative(slope), "r2")(START, 1.0).v == g


def drag(t, x, v):
    return -v * x


def test_a_pickled_system_gives_the_same_force():
    state, well = js.State(np.eye(2), np.ones((2, 2))), js.potentials.plummer(1.0, 0.5)
    for system in (js.conservative(well), js.newtonian(spring, 2.0), js.nbody([1, 2], extra=drag)):
        wanted = js.accelerations(system, state)
        copy = pickle.loads(pickle.dumps(system))
        assert jax.tree.structure(copy) == jax.tree.structure(system)
        np.testing.assert_array_equal(js.accelerations(copy, state), wanted)
