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


NO_COSINE = {k.removesuffix("_cosdec"): v for k, v in SEEN.items()}
WAYS = {
    "pm_ra": lambda: SkyCoord(**NO_COSINE, differential_type="spherical"),
    "fk4": lambda: SkyCoord(**SEEN, frame="fk4"),
    "an equinox": lambda: SkyCoord(**SEEN, frame="fk5", equinox="J1975"),
    "galactic": lambda: SkyCoord(**SEEN).galactic,
    "ecliptic": lambda: SkyCoord(**SEEN).barycentricmeanecliptic,
    "another Sun": lambda: SkyCoord(**SEEN).transform_to(OTHER_SUN),
    "cartesian": lambda: SkyCoord(
        *np.eye(3)[:, :2] * u.kpc,
        **dict.fromkeys(["v_x", "v_y", "v_z"], SEEN["radial_velocity"]),
        representation_type="cartesian",
        differential_type="cartesian",
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_table_gives_what_the_coordinates_that_it_was_made_from_give(way):
    stars = WAYS[way]()
    for frame in (None, "icrs"):
        wanted = from_astropy(stars, "kpc-myr", frame=frame)
        assert_same(from_astropy(stars.to_table(), "kpc-myr", frame=frame).state, wanted)
    row = from_astropy(stars.to_table()[1], "kpc-myr", frame="icrs").state
    assert_same(row, js.State(wanted.x[1:], wanted.v[1:]))


def test_the_frame_of_a_fits_header_and_galactic_titles_count():
    table = QTable(SEEN, meta={"RADESYS": "FK5", "EQUINOX": 1975.0})
    assert_same(from_astropy(table, "si").state, from_astropy(WAYS["an equinox"](), "si"))
    table = QTable(dict(WAYS["galactic"]().to_table().columns))
    table.rename_columns(["l", "b", "pm_l_cosb", "pm_b"], ["GLON", "GLAT", "pml", "pmb"])
    assert_same(from_astropy(table, "kpc-myr").state, js.orbits.from_sky(**SEEN))
    with pytest.raises(ValueError, match="its frame as 'mine'"):
        from_astropy(QTable(SEEN, meta={"frame": "mine"}), "si")


def test_pm_ra_needs_something_to_tell_whether_it_holds_the_cosine():
    table, with_cosine = Table(NO_COSINE), js.orbits.from_sky(**SEEN)
    rates = SEEN | {"pm_ra_cosdec": SEEN["pm_ra_cosdec"] * np.cos(SEEN["dec"])}
    with pytest.raises(ValueError, match="may or may not hold the cosine.*columns="):
        from_astropy(table, "kpc-myr")
    for meant, wanted in [("pm_ra_cosdec", with_cosine), ("pm_ra", js.orbits.from_sky(**rates))]:
        assert_same(from_astropy(table, "kpc-myr", columns={"pm_ra": meant}).state, wanted)
    table["pm_ra"].description = "Proper motion in RA*cos(Dec)"
    assert_same(from_astropy(table, "kpc-myr").state, with_cosine)


@pytest.mark.parametrize(
    "other",
    [
        {"dist": [0.01, 0.02]},
        {"dist": [0.01, 0.02] * u.deg},
        {"Rv": [3.1, 3.1], "M": [4.0, 5.0] * u.mag},
    ],
    ids=range(3),
)
def test_a_title_whose_unit_is_of_another_kind_is_passed_over(other):
    table = gaia()
    table.rename_column("radial_velocity", "RV")
    table.update(other)
    bodies = from_astropy(table, "kpc-myr")
    assert_same(bodies.state, js.orbits.from_sky(**SEEN))
    assert not bodies.masses.any() and "passed over" in bodies.notes[-1]


def test_columns_settle_what_the_table_leaves_open():
    table = gaia()
    table.update({"M": [4.0, 5.0], "r_med_geo": SEEN["distance"] * 2})
    with pytest.raises(ValueError, match="a mass, a magnitude or an anomaly.*columns="):
        from_astropy(table, "kpc-myr")
    bodies = from_astropy(
        table, "kpc-myr", frame="icrs", columns={"M": "mass", "r_med_geo": "distance"}
    )
    assert bodies.masses.tolist() == [4, 5]
    np.testing.assert_allclose(np.linalg.norm(bodies.state.x, axis=1), [40, 1])
    for columns, message in [({"m": "mass"}, "no such column"), ({"M": "size"}, "give name, mass")]:
        with pytest.raises(ValueError, match=message):
            from_astropy(table, "kpc-myr", columns=columns)
