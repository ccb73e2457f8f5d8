"""Users' numbers reach a run as they were meant, or are refused by name."""

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pytest
from astropy.table import Column, MaskedColumn
from astropy.time import Time
from astropy.utils.masked import Masked
from common import CIRCLE, gravity
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplit as js
from jaxsplit.arrays import as_array

KEPLER = js.newtonian(gravity, 1.0)
IN_KPC = js.State(CIRCLE.x * u.kpc, CIRCLE.v * u.kpc / u.Myr)


def end(state, t=1.0, dt=0.1, system=KEPLER):
    return js.integrate(system, state, t, dt=dt).x


@pytest.mark.parametrize(
    "x", [np.array([1, 0], ">f8"), np.array([1, 0], ">i2"), pd.Series([1, 0]), Column([1.0, 0.0])]
)
def test_columns_and_byte_orders_of_catalogues_run(x):
    assert_allclose(end(CIRCLE.replace(x=x)), [np.cos(1), np.sin(1)], rtol=1e-10)


@pytest.mark.parametrize(
    "v",
    [
        np.ma.masked_equal([0, -999], -999),
        [0.0, np.ma.masked],
        MaskedColumn([0.0, 1.0], mask=[False, True]),
        Masked([0.0, 1.0] * u.m / u.s, mask=[False, True]),
        pd.Series([0, None], dtype="Int64"),
    ],
)
def test_the_number_under_a_mask_is_never_used(v):
    assert_array_equal(np.asarray(as_array(v)), [0, np.nan])
    with pytest.raises(ValueError, match="NaN"):
        end(CIRCLE.replace(v=v))


def test_changing_an_array_later_changes_nothing():
    numbers = np.ones(2)
    built = [
        js.State(numbers, numbers),
        js.nbody(numbers),
        js.newtonian(gravity, numbers),
        js.newtonian(jax.tree_util.Partial(gravity, gm=numbers)),
        js.conservative(gravity, mass=numbers),
    ]
    numbers[:] = 7
    assert not any(np.any(leaf == 7) for leaf in jax.tree.leaves(built))


def test_angles_become_radians():
    x, _ = js.orbits.from_elements(1.0, 1.0, 0 * u.percent, 30 * u.deg, 0.0, 0.0, 6 * u.hourangle)
    assert_allclose(x, [0, 3**0.5 / 2, 0.5], atol=1e-15)
    rate = as_array(180 * u.deg / u.Myr)
    assert rate.unit == 1 / u.Myr and rate.value == pytest.approx(np.pi)


def test_units_that_agree_run_and_times_are_converted_to_those_of_the_state():
    wanted = end(CIRCLE)
    assert_array_equal(end(IN_KPC), wanted)
    assert_array_equal(end(CIRCLE, 1 * u.yr, 0.1 * u.yr), wanted)
    system = js.newtonian(gravity, 1 * u.kpc**3 / u.Myr**2)
    assert_allclose(end(IN_KPC, 1e-3 * u.Gyr, 100 * u.kyr, system), wanted, rtol=1e-14)
    assert IN_KPC.replace(t=2 * u.Gyr).t.value == 2000


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.State(IN_KPC.x, CIRCLE.v * u.km / u.s),
        lambda: end(CIRCLE, 1 * u.Gyr, 1 * u.Myr),
        lambda: end(IN_KPC, system=js.newtonian(gravity, 1 * u.km**3 / u.s**2)),
        lambda: js.energy(
            js.nbody([1.0], softening=1 * u.pc), js.State(IN_KPC.x[None], IN_KPC.v[None])
        ),
        lambda: js.orbits.kepler(1 * u.km**3 / u.s**2, IN_KPC.x, IN_KPC.v, 1.0),
        lambda: js.orbits.from_planets([1, 1] * u.Msun, 1 * u.au, G=1 * u.m**3 / u.kg / u.s**2),
        lambda: js.tune(KEPLER, IN_KPC, 1.0, 1 * u.pc),
    ],
)
def test_units_that_disagree_are_refused_with_the_remedy(call):
    with pytest.raises(ValueError, match=r"units do not agree.*from_astropy"):
        call()


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([1 * u.kpc, 1 * u.pc], "mixes the units kpc and pc"),
        (1 * u.dex(u.Msun), "logarithmic"),
        (Time(2451545.0, format="jd"), "not Time"),
        (np.timedelta64(1, "D"), "not timedelta64"),
        ([[1.0], [1.0, 2.0]], "differ in length"),
    ],
)
def test_what_has_no_one_meaning_is_refused_by_name(value, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        as_array(value, "x")
