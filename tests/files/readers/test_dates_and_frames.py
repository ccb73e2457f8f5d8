import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table

import jaxsplit as js
from jaxsplit.files.inputs import gather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
K, J2000 = 0.01720209895, 2451544.5
C, S = np.cos(TILT := np.radians(84381.448 / 3600)), np.sin(TILT)
COMETS = """\
Num  Name                 Epoch      q           e        i         w        Node          Tp       Ref
------------------------- ------- ----------- ---------- --------- --------- --------- -------------- ------------
901P/Alpha Beta 2          60000  1.00000000 0.00000000   0.00000   0.00000   0.00000 20230301.50000 JPL 7
    C/837 F1              -15000  1.00000000 0.00000000   0.00000   0.00000   0.00000  8370228.25000 CAT03
"""  # noqa: E501
ASTEROIDS = """\
 Num   Name              Epoch      a          e        i         w        Node        M         H    G   Ref
------ ----------------- ----- ---------- ---------- --------- --------- --------- ----------- ----- ---- ----------
  9001 Van der Rock      51544  1.0000000 0.00000000   0.00000   0.00000   0.00000  90.0000000  3.34 0.12 JPL 48
"""  # noqa: E501


def on_a_circle(days):
    """Where a body at 1 au is, so long after it crossed the x axis."""
    return [np.cos(K * days), np.sin(K * days), 0]


def catalogue(tmp_path, content, units=None):
    (tmp_path / "list").write_text(content)
    return gather(["solar-system", tmp_path / "list"], units).visitors[0]


def test_jpls_lists_are_cut_by_their_rule_of_dashes(tmp_path):
    comets, rocks = catalogue(tmp_path, COMETS), catalogue(tmp_path, ASTEROIDS)
    assert comets.table.names == ("901P/Alpha Beta 2", "C/837 F1")
    assert comets.epochs.tolist() == [2460000.5, 2385000.5]
    # 28 February 837, in the Julian calendar, began at JD 2026830.5.
    wanted = [on_a_circle(-4.5), on_a_circle(2385000.5 - 2026830.75)]
    np.testing.assert_allclose(comets.table.state.x, wanted, atol=1e-9)
    assert (rocks.table.names, rocks.epochs[0]) == (("Van der Rock",), J2000)
    np.testing.assert_allclose(rocks.table.state.x, [[0, 1, 0]], atol=1e-15)


def test_a_rule_that_is_only_an_ornament_cuts_nothing(read):
    bodies = read(
        "name m x y vx vy\n- - - - - - - -\nSun 1000 0 0 0 0\nEarth 1 25.5 0 0 6", "nbody"
    )
    assert bodies.state.x[1, 0] == 25.5


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("epoch_cal,tp_cal", "1986-02-18.0,1986-02-08.5"),
        ("epoch,tp", "1986-Feb-18,1986-Feb-08.5"),
        ("epoch,Perihelion date", "2446479.5,1986-02-08T13:00+01:00"),
        ("epoch,tp", "19860218,19860208.5"),
        ("epoch,tp", "46479,46469.5"),
        ("epoch_mjd,tp", "46479,46469.5"),
        ("epoch_mjd,tp", "46479,2446470"),
        ("epoch,tp", "2446479.5,46469.5"),
        ("epochMJD_TDB,t_p_MJD_TDB", "46479,46469.5"),
    ],
)
def test_the_epoch_and_the_pericentre_may_each_be_dated_in_any_usual_way(tmp_path, titles, cells):
    found = catalogue(tmp_path, f"name,q,e,i,node,peri,{titles}\nA,1,0,0,0,0,{cells}", "au-day")
    assert found.epochs.tolist() == [2446479.5]
    np.testing.assert_allclose(found.table.state.x[0], on_a_circle(9.5), atol=1e-10)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("2446479.5,12", "not dated as the epoch is"),
        ("2446479.5,19861308", "no date such as"),
        ("2446479.5,02/08/1986", "'02/08/1986' is not a number"),
    ],
)
def test_a_date_that_could_be_several_is_refused(tmp_path, cells, message):
    with pytest.raises(ValueError, match=f"line 2, column tp: .*{message}"):
        catalogue(tmp_path, f"name,q,e,i,node,peri,epoch,tp\nA,1,0,0,0,0,{cells}", "au-day")


def test_a_catalogue_on_a_clock_of_years_does_not_count_days(read):
    bodies = read("name,a,e,i,node,peri,t,tp\nA,1,0,0,0,0,0.25,0", "au-yr")
    np.testing.assert_allclose(bodies.state.x[0], on_a_circle(365.25 / 4), atol=1e-14)


def test_beside_a_central_body_bare_times_are_those_of_one_clock(read):
    x = read("name,mass,a,e,epoch,tp\nSun,1,,,60000,\nA,0,1,0,60000,10").state.x
    np.testing.assert_allclose(x[1], on_a_circle(59990), atol=1e-11)


def test_states_with_dates_and_no_masses_are_a_catalogue(tmp_path):
    rows = ["rock1,60000,2.5,0,0,0,0.0108796,0", "rock2,60100,3.0,0,0,0,0.0099316,0"]
    content = "\n".join(["targetname,mjd_tdb,x,y,z,vx,vy,vz", *rows])
    found = catalogue(tmp_path, content, "au-day")
    assert (found.table.names, found.epochs.tolist()) == (
        ("rock1", "rock2"),
        [2460000.5, 2460100.5],
    )
    assert found[3:] == ("Sun (10)", "Ecliptic of J2000.0") and not found.table.masses.any()
    german = content.replace(",", ";").replace(".", ",").replace(";60", ";60.")
    for form in (german, content.replace("rock1", "").replace("rock2", "")):
        assert catalogue(tmp_path, form, "au-day").epochs.tolist() == found.epochs.tolist()


@pytest.mark.parametrize(
    ("above", "title", "cell", "is_about_sun", "is_ecliptic"),
    [
        ("", "note", "-", True, True),
        (
            "# Times in Barycentric Dynamical Time; orbits fitted to ICRF stars",
            "origin",
            "Oort",
            1,
            1,
        ),
        ("# Barycentric ICRF states", "note", "-", False, False),
        ("# frame: equatorial J2000\n# centre: Sun", "note", "-", True, False),
        ("", "origin", "barycentre", False, True),
        ("", "FORMAT", "BCART", False, True),
        ("", "frame", "ICRF", True, False),
        ("", "mass", "0", False, False),
        ("# heliocentric ecliptic", "mass", "0", True, True),
    ],
)
def test_a_tables_own_centre_and_frame_count(
    tmp_path, above, title, cell, is_about_sun, is_ecliptic
):
    (tmp_path / "a.csv").write_text(f"{above}\nname,jd,x,y,vx,vy,{title}\nA,{J2000},0,2,0,0,{cell}")
    x = js.io.read_inputs(["solar-system", tmp_path / "a.csv"], "au-day").state.x
    wanted = [0, 2 * C, 2 * S] if is_ecliptic else [0, 2, 0]
    np.testing.assert_allclose(x[-1] - x[0] * is_about_sun, wanted, atol=1e-15)


def test_the_frame_in_a_files_metadata_counts(tmp_path):
    columns = {"mass": [0.0] * u.kg, "x": [0.0] * u.au, "y": [2.0] * u.au}
    columns |= dict.fromkeys(["v_x", "v_y"], [0.0] * u.km / u.s)
    Table(columns, meta={"frame": "heliocentricmeanecliptic"}).write(tmp_path / "a.ecsv")
    x = js.io.read_inputs(["solar-system", tmp_path / "a.ecsv"]).state.x
    np.testing.assert_allclose(x[-1] - x[0], [0, 2 * C, 2 * S], atol=1e-15)


def test_a_light_body_joins_the_planets_at_its_own_date_and_alone_starts_at_0(tmp_path, read):
    content = "name,mass,jd,x,y,vx,vy\nA,1e-9,2460000.5,2,0,0,0.01"
    assert catalogue(tmp_path, content, "au-day").epochs.tolist() == [2460000.5]
    assert "becomes t = 0" in read(content).notes[0]


def test_barycentric_elements_are_about_the_mass_of_the_whole_system(tmp_path):
    found = catalogue(tmp_path, "FORMAT,a,e,i,node,peri,ma\nBKEP,100,0,0,0,0,0", "au-day")
    assert found.table.state.v[0, 1] == pytest.approx(K * np.sqrt(1.0013418 / 100), rel=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# B1950 elements\na,e,i,node,peri,M\n1,0,0,0,0,0", "its frame, B1950"),
        ("# geocentric elements\na,e,i,node,peri,M\n1,0,0,0,0,0", "about the Earth: add a row"),
        ("mjd,x,y,vx,vy,center\n60000,1,0,0,1,Earth", "its centre, the Earth"),
        ("mjd,x,y,vx,vy,origin\n60000,1,0,0,1,sun\n60000,2,0,0,1,ssb", "rows differ in centre"),
    ],
    ids=range(4),
)
def test_a_centre_or_frame_that_cannot_be_converted_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        catalogue(tmp_path, content, "au-day")
