import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, gravity

import jaxsplit as js

KEPLER = js.newtonian(gravity, 1.0)
PAIR = js.State([[0, 0], [1, 0]], [[0, 0], [0, 1]])
HUGE = js.State(np.zeros(10**6), np.zeros(10**6))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({"dt": dt}, "dt must be positive and finite") for dt in (0, -0.1, np.nan, np.inf)),
        ({"dt": None, "steps": 10, "tol": 1e-6}, "goes with neither dt nor tol"),
        *(({"tol": tol}, "tol is a relative error") for tol in (0, -1e-6, np.nan, 2)),
        ({"tol": 1e-17}, "below what float64 can deliver.*1e-15 or more"),
        ({"tol": 1e-6, "adjoint": "reversible"}, "a run with a tolerance"),
        ({"steps": 10}, "exactly one of dt.*both"),
        ({"dt": None, "steps": 0}, "steps must be a whole number"),
        ({"dt": None, "steps": 2.5}, "steps must be a whole number"),
        ({"dt": None, "steps": 10**30}, r"steps asks for more than 2\*\*52"),
        ({"dt": 1e-20}, r"dt asks for more than 2\*\*52"),
        ({"dt": 1e-9, "ts": 1e9 + 1, "state": CIRCLE.replace(t=1e9)}, "origin near the start"),
        ({"dt": [0.1, 0.2]}, "dt has shape.*integrate_batch"),
        ({"dt": "0.1"}, "dt must be real numbers"),
        ({"ts": np.nan}, "ts holds NaN"),
        ({"ts": []}, "ts has shape"),
        ({"ts": [[1.0]]}, "ts has shape"),
        ({"ts": np.ones(10**7), "state": HUGE}, "half of the device memory.*save="),
        ({"state": js.State([np.nan, 0.0], [0.0, 1.0])}, "start's x holds NaN"),
        ({"state": js.State([1.0, 0.0], [0.0, 1.0, 0.0])}, r"x has shape \(2,\) but v has"),
        ({"state": js.State([1.0, 0.0])}, "needs velocities"),
        ({"state": ([1.0, 0.0], [0.0, 1.0])}, "must be a State"),
        ({"system": gravity}, r"newtonian\(f\)"),
        ({"system": js.newtonian(lambda x: -x)}, r"wrong signature.*f\(t, x, \*args\)"),
        ({"system": js.newtonian(gravity)}, "wrong signature"),
        ({"system": js.conservative(lambda x: x @ x)}, r"wrong signature.*potential\(t, x"),
        ({"system": js.newtonian(lambda t, x: x[0])}, r"returned shape \(\).*must be \(2,\)"),
        ({"system": js.newtonian(lambda t, x: None)}, "returned None"),
        ({"system": js.newtonian(lambda t, x: 1j * x)}, "complex numbers for a real state"),
        ({"system": js.newtonian(lambda t, x: np.sin(x))}, "jax.numpy in place of numpy"),
        ({"system": js.nbody([1, 1, 1]), "state": PAIR}, "there are 3 masses"),
        ({"system": js.conservative(lambda t, x: x @ x, mass=[1, 2, 3])}, "mass has shape"),
        ({"system": js.conservative(gravity, 1.0)}, r"returned shape \(2,\).*goes to newtonian"),
        ({"system": js.conservative(js.potentials.point_mass(np.ones(4)))}, "needs in_axes"),
        ({"system": js.newtonian(gravity, np.ones(4))}, "parameter for each orbit needs in_axes"),
        ({"state": js.State((1.0, 0.0), (0.0, 1.0))}, "A tuple in a State is a pytree"),
        ({"adjoint": "backwards"}, "'auto', 'reversible' or 'checkpoint'"),
        ({"adjoint": "reversible", "method": "r4_complex"}, "does not retrace"),
    ],
)
def test_bad_input_is_named_with_its_remedy(changes, message):
    arguments = {"system": KEPLER, "state": CIRCLE, "ts": 1.0, "dt": 0.1, "method": "r2", **changes}
    with pytest.raises((ValueError, TypeError), match=message):
        js.integrate(**arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.nbody([1, -1]), "negative mass"),
        (lambda: js.nbody([1, np.nan]), "masses holds NaN"),
        (lambda: js.nbody(1.0), "one mass for each body"),
        (lambda: js.nbody([1, 1], softening=-1), "softening"),
        (lambda: js.nbody([1, 1], min_distance=0), "min_distance"),
        (lambda: js.nbody([1, 1], n_massive=1), "raise n_massive"),
        (lambda: js.conservative(gravity, mass=0), "mass must be positive"),
        (lambda: js.newtonian(3.0), "f must be a function"),
        (lambda: js.State([[1, 2], [3]]), "differ in length"),
    ],
)
def test_bad_system_or_state_is_refused_when_it_is_built(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_concrete_bad_input_raises_inside_jit_too():
    with pytest.raises(ValueError, match="dt must be positive"):
        jax.jit(lambda gm: js.integrate(js.newtonian(gravity, gm), CIRCLE, 1.0, dt=-0.1).x)(1.0)


def test_integers_are_promoted():
    start = js.State(jnp.array([1, 0]), [0, 1], t=0)
    end = js.integrate(KEPLER, start, 1, dt=1, method="r2")
    np.testing.assert_array_equal(end.x, js.integrate(KEPLER, CIRCLE, 1.0, dt=1.0, method="r2").x)


FLOAT32_SCRIPT = """
import warnings, jax, numpy as np
before = dict(jax.config.values)
import jaxsplit as js
[getattr(js, name) for name in js.__all__]
assert {name: jax.config.values[name] for name in before} == before
system = js.newtonian(lambda t, x: -x)
for start in js.State(np.float32(1), np.float32(0)), js.State(1.0, 0.0), js.State(2.0, 0.0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        end = js.integrate(system, start, 1.0, dt=0.1)
    assert abs(end.x - start.x * np.cos(1)) < 1e-5
    remedy = 'jax.config.update("jax_enable_x64", True)'
    print(sum(remedy in str(w.message) for w in caught), len(caught))
"""


def test_import_changes_no_setting_and_unintended_float32_is_warned_of_once():
    printed = subprocess.check_output([sys.executable, "-c", FLOAT32_SCRIPT], text=True)
    assert printed.splitlines() == ["0 0", "1 1", "0 0"]
