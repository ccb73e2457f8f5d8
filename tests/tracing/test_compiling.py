"""The library lives by JAX's rules: its caches, its export, its strict flags and its `vmap`."""

import gc
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, spring

import jaxsplit as js
from jaxsplit.backends.lowering import native_allowed
from jaxsplit.tracing import compiling, reading
from jaxsplit.tracing.loops import computed_once
from jaxsplit.trees import pytree

OPTIONS = {"dt": 0.25, "method": "r2"}
X = np.random.default_rng(0).normal(size=(3, 3))


@pytest.mark.slow
def test_the_first_jitted_use_in_a_process_is_traced_once():
    program = """
import jaxsplit as js, jax
traces = []
f = jax.jit(lambda x: traces.append(1) or js.energy(js.nbody([1]), js.State(x[None], x[None])))
for _ in range(3):
    f(jax.numpy.ones(2))
print(len(traces))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "1\n", done.stderr


def test_after_use_all_cores_every_version_of_jax_compiles_a_loop_whole():
    program = """
import jaxsplit as js, jax
js.use_all_cores()
start = js.State(*jax.numpy.ones((2, 500)))
run = jax.jit(lambda s: js.integrate(js.newtonian(lambda t, x: -x), s, 1, dt=0.1, check=False).x)
print(run.lower(start).compile().as_text())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    bodies = {text.split()[0]: text for text in re.split(r"\n(?=\S)", done.stdout) if text.strip()}
    whole = re.findall(r"to_apply=(%[\w.]+).*xla_cpu_small_call", done.stdout)
    loops = [name for name, text in bodies.items() if " while(" in text]
    # Only the loop that looks out for Ctrl-C is left in the entry, and it calls the steps whole.
    assert any(name in whole for name in loops), done.stderr
    assert bodies["ENTRY"].count(" while(") == 1


def test_what_is_computed_once_is_not_repeated_in_each_array_that_reads_it():
    def readers(x):
        y = computed_once(x * 3.25 + 1)
        return y * x, y + x, y - x

    assert jax.jit(readers).lower(np.ones(500)).compile().as_text().count("constant(3.25)") == 1


def test_an_exported_run_is_serialized_and_read_back():
    run = jax.jit(lambda state: js.integrate(js.newtonian(spring, 1.0), state, 1.0, **OPTIONS))
    stored = jax.export.export(run)(CIRCLE).serialize()
    solution = jax.export.deserialize(stored).call(CIRCLE)
    assert solution.status is js.Status.DONE and isinstance(solution.final, js.State)
    np.testing.assert_allclose(solution.x, [np.cos(1), np.sin(1)], atol=0.01)


def test_a_users_class_can_be_defined_again_as_in_a_notebook():
    for rate in (1.0, 2.0):

        @pytree
        class Decay:
            rate: float

        assert jax.jit(lambda decay: decay.rate)(Decay(rate)) == rate


def test_vmap_shares_the_single_numbers_of_a_state():
    def total(state):
        return state.x + state.v + state.t

    states = js.State(np.arange(2.0), 10, 100.0)
    for mapped in (
        jax.vmap(total),
        jax.jit(jax.vmap(total)),
        jax.vmap(total, (js.State(0, None, None),)),
    ):
        assert mapped(states).tolist() == [110, 111]
    assert jax.vmap(total)(states.replace(t=np.array([0.0, 5.0]))).tolist() == [10, 16]
    assert jax.vmap(lambda state: state)(states).t.tolist() == [100, 100]
    assert jax.tree.leaves(states)[1:] == [10, 100.0]


def test_a_users_own_function_is_still_held_to_their_strict_flags():
    system = js.newtonian(lambda t, x: x + jnp.ones(3))
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank"):
        js.accelerations(system, js.State(X, X))


def strict_cases():
    start, planets = js.State(X, X[::-1] / 4), js.orbits.from_planets([1, 1e-3, 0], [1, 2], 0.1)

    def end(system, state=start, **options):
        return js.integrate(system, state, 0.5, **OPTIONS | options).x.sum()

    def slope(system_for, state=start, **options):
        return jax.grad(lambda k: end(system_for(k), state, **options))(1.0)

    return {
        "nbody": lambda: slope(lambda k: js.nbody([k, 1, 2], min_distance=1e-3)),
        "planetary": lambda: slope(lambda k: js.planetary([k, 1e-3, 0]), planets),
        "complex": lambda: slope(lambda k: js.newtonian(spring, k), method="r4_complex"),
        "tolerance": lambda: slope(lambda k: js.newtonian(spring, k), dt=None, method=None),
        "integers": lambda: end(js.newtonian(spring, 1.0), js.State([1, 0], [0.0, 1.0])),
        "batch": lambda: js.integrate_batch(js.newtonian(spring, 1.0), start, 1, **OPTIONS).x,
        "energy": lambda: js.energy(js.nbody([1, 1, 2]), start),
        "elements": lambda: jax.jacrev(
            lambda e: js.orbits.to_elements(1, *js.orbits.from_elements(1, [1, 2], e, 1, 2, 3, 4)).e
        )(0.5),
        "kepler": lambda: jax.jacfwd(lambda t: js.orbits.kepler(1, X, X[::-1], t)[0])(0.5),
        "events": lambda: (
            js.integrate(
                js.newtonian(lambda t, x: jnp.where(t % 2 < 1.5, -jnp.sign(x), 0.0)),
                js.State(X[0] + 1.0, X[1]),
                np.linspace(0, 1, 40),
                stop=lambda state: 9 - state.x,
            ).x
        ),
        "fit": lambda: js.fit(lambda p: p * jnp.ones(3), 0.5, [1, 2, 3]).params,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "nbody",
        "planetary",
        "complex",
        "tolerance",
        "integers",
        "batch",
        "energy",
        "elements",
        "kepler",
        "fit",
        "events",
    ],
)
@pytest.mark.unoptimized
def test_strict_promotion_and_the_check_for_leaks_stop_nothing(case, request):
    # The check walks the whole heap at every trace, but leaves out what is frozen.
    gc.freeze()
    request.addfinalizer(gc.unfreeze)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        run = strict_cases()[case]
        with jax.checking_leaks():
            result = run()
    assert np.isfinite(result).all() and np.any(result)


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("default", "DEFAULT")])
def test_a_matrix_product_in_a_force_is_in_full_precision_unless_the_user_chose(chosen, expected):
    system = js.newtonian(lambda t, x: X.astype("float32") @ x)
    state = js.State(np.ones(3, "float32"), np.ones(3, "float32"))
    # The scalar form would write so small a product out.
    with jax.default_matmul_precision(chosen), native_allowed(False):
        run = jax.jit(lambda s: js.integrate(system, s, 1.0, **OPTIONS).x)
        text = jax.export.export(run, platforms=["cuda"])(state).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    # The default may go unprinted.
    found = [line.partition("precision = [")[2][:7] or "DEFAULT" for line in products]
    assert set(found) == {expected}


def test_a_loop_over_a_constant_in_a_closure_is_warned_of_once_and_keeps_few_programs(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(reading, "MANY_VERSIONS", 5)
    live = []
    with pytest.warns(RuntimeWarning, match="compiled in 5 versions.*as an argument") as caught:
        for k in range(1, 9):
            system = js.newtonian(lambda t, x: x * -(k + 0.5) + 0 * t)  # noqa: B023
            assert js.accelerations(system, js.State(1.0, 0.0)) == -(k + 0.5)
            gc.collect(1)
            live.append(len(jax.devices()[0].client.live_executables()))
    assert len(caught) == 1 and live[-1] <= live[3] + 1


def test_bad_numbers_are_refused_before_anything_is_compiled(compiles):
    start = js.State(np.full((5, 7), np.nan), np.ones((5, 7)))
    with pytest.raises(ValueError, match="NaN or infinity"):
        js.integrate(js.newtonian(spring, 1.0), start, 1.0)
    assert not compiles
