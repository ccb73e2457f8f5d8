import astropy.units as u
import numpy as np
import pytest
from astropy import constants
from astropy.coordinates import ICRS, Galactocentric, SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked

import jaxsplit as js
from jaxsplit.files.astropy_bridge import from_astropy, to_astropy

KM_PER_S = 1.0227121650537077e-3
SEEN = {
    "ra": [229.019, 10.0] * u.deg,
    "dec": [-0.121, 80.0] * u.deg,
    "distance": [20.0, 0.5] * u.kpc,
    "pm_ra_cosdec": [-2.73, 30.0] * u.mas / u.yr,
    "pm_dec": [-2.654, 1.0] * u.mas / u.yr,
    "radial_velocity": [-58.6, 0.0] * u.km / u.s,
}
OTHER_SUN = Galactocentric(galcen_distance=7.5 * u.kpc, galcen_v_sun=[10, 230, 7] * u.km / u.s)


def gaia():
    titles = {"pm_ra_cosdec": "pmra", "pm_dec": "pmdec"}
    table = Table({titles.get(k, k): v for k, v in SEEN.items() if k != "distance"}, masked=True)
    table["parallax"] = MaskedColumn([0.05, 2.0], unit="mas")
    table["SOURCE_ID"] = [4295806720, 34361129088]
    return table


def assert_same(found, wanted):
    np.testing.assert_allclose(found.x, wanted.x, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(found.v, wanted.v, rtol=1e-11, atol=1e-14)


def test_a_quantity_of_any_dimension_goes_in_and_comes_back():
    assert from_astropy(3 * u.km / u.s, "kpc-myr") == pytest.approx(3 * KM_PER_S, rel=1e-10)
    assert from_astropy(constants.G, "au-day") == pytest.approx(js.orbits.G["au-day"], rel=1e-9)
    assert from_astropy(180 * u.deg / u.Gyr, "kpc-myr") == pytest.approx(np.pi / 1000)
    assert from_astropy(u.Dex(9, u.dex(u.Msun)), "kpc-myr") == pytest.approx(1e9)
    np.testing.assert_allclose(from_astropy([1 * u.pc, 2 * u.kpc], "kpc-myr"), [1e-3, 2])
    hidden = from_astropy(Masked([1, 2] * u.km, [False, True]), "si")
    np.testing.assert_array_equal(hidden, [1000, np.nan])
    assert to_astropy(KM_PER_S, "kpc-myr", unit="m/s").to_value("m/s") == pytest.approx(1000)


def test_coordinates_become_galactocentric_and_come_back_to_the_sky():
    state = from_astropy(SkyCoord(**SEEN), "kpc-myr")
    assert_same(state, js.orbits.from_sky(**SEEN))
    back = to_astropy(state, "kpc-myr").icrs
    for name, value in SEEN.items():
        np.testing.assert_allclose(getattr(back, name).to_value(value.unit), value.value, atol=1e-9)


def test_galactocentric_coordinates_keep_their_own_sun():
    stars = SkyCoord(**SEEN).transform_to(OTHER_SUN)
    own = js.State(stars.cartesian.xyz.value.T, stars.velocity.d_xyz.value.T * KM_PER_S)
    for given in (stars, stars.frame):
        assert_same(from_astropy(given, "kpc-myr"), own)
    assert_same(from_astropy(ICRS(**SEEN), "kpc-myr", frame=OTHER_SUN), own)
    assert_same(from_astropy(stars, "kpc-myr", frame=Galactocentric()), js.orbits.from_sky(**SEEN))
    assert to_astropy(own, "kpc-myr", frame=stars).icrs.ra.deg == pytest.approx([229.019, 10])


def test_another_frame_can_be_named():
    state = from_astropy(SkyCoord(**SEEN), "kpc-myr", frame="icrs")
    np.testing.assert_allclose(np.linalg.norm(state.x, axis=-1), [20, 0.5])
    assert to_astropy(state, "kpc-myr", frame="icrs").dec.deg == pytest.approx([-0.121, 80])


def test_catalogues_give_test_particles():
    for table in (gaia(), QTable(SEEN), Table({"place": SkyCoord(**SEEN)})):
        bodies = from_astropy(table, "kpc-myr")
        assert_same(bodies.state, js.orbits.from_sky(**SEEN))
        assert not bodies.masses.any() and "test particle" in bodies.notes[0]
    assert from_astropy(gaia()[1], "kpc-myr").names == ("34361129088",)


def test_bodies_go_through_a_table_into_other_units():
    planets = js.orbits.solar_system()
    bodies = from_astropy(to_astropy(planets, "au-day"), "au-yr")
    assert_same(bodies.state, planets.state.replace(v=planets.state.v * 365.25))
    np.testing.assert_allclose(bodies.masses, planets.masses)
    assert bodies.names == planets.names and pytest.approx(js.orbits.G["au-yr"]) == bodies.G
    with pytest.raises(ValueError, match="not in 'kpc-myr'"):
        to_astropy(planets, "kpc-myr")


@pytest.mark.parametrize(
    ("absent", "words"),
    [
        (["distance"], "no distance"),
        (["radial_velocity"], "no radial velocity"),
        (["pm_ra_cosdec", "pm_dec"], "no proper motion"),
        (["pm_ra_cosdec", "pm_dec", "radial_velocity"], "no proper motion and no radial"),
    ],
)
def test_what_was_never_measured_is_not_taken_for_zero(absent, words):
    with pytest.raises(ValueError, match=words):
        from_astropy(SkyCoord(**{k: v for k, v in SEEN.items() if k not in absent}), "kpc-myr")


def test_a_star_that_lacks_a_measurement_is_named():
    for speeds in ([1, np.nan] * u.km / u.s, Masked([1, 2] * u.km / u.s, [False, True])):
        with pytest.raises(ValueError, match="radial velocity for star 1"):
            from_astropy(SkyCoord(**SEEN | {"radial_velocity": speeds}), "kpc-myr")
    table = gaia()
    table["radial_velocity"].mask = [True, False]
    with pytest.raises(ValueError, match="radial_velocity for '4295806720'"):
        from_astropy(table, "kpc-myr")
    table["parallax"][1] = -0.1
    with pytest.raises(ValueError, match="distance for '34361129088'"):
        from_astropy(table, "kpc-myr")


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="no unit"):
        from_astropy(1.0, "si")
    with pytest.raises(ValueError, match="not of length, time, mass and angle"):
        from_astropy(1 * u.K, "si")
    with pytest.raises(ValueError, match="no column ra"):
        from_astropy(Table({"a": [1]}), "si")
    with pytest.raises(ValueError, match="frame is 'galaxy'"):
        from_astropy(SkyCoord(**SEEN), "si", frame="galaxy")
    with pytest.raises(TypeError, match="give unit="):
        to_astropy(1.0, "si")
