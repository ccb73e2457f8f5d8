"""A title means what the whole table, its units and its comments show it to mean."""

import re
import warnings

import numpy as np
import pytest
import rebound
from astropy import units as u
from astropy.table import Table
from astropy.time import Time

import jaxsplit as js
from jaxsplit.files.inputs import gather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GM, EPOCH = 0.01720209895**2, 2460600.5
AU_KM = 149_597_870.7


def rock(mass=0.0, mean=90.0):
    """By REBOUND, the orbit a = 2.5 au, e = 0.1, i = 10°, node = 80°, peri = 70°."""
    simulation = rebound.Simulation()
    simulation.G = GM
    simulation.add(m=1)
    angles = zip(["inc", "Omega", "omega", "M"], np.radians([10, 80, 70, mean]), strict=True)
    simulation.add(m=mass, a=2.5, e=0.1, **dict(angles))
    return simulation.particles[1].copy(), simulation.particles[1].orbit()


ROCK, ORBIT = rock()
NU, TP = np.degrees(ORBIT.f), EPOCH + ORBIT.T
STATE = ",".join(map(repr, [*ROCK.xyz, *ROCK.vxyz]))


def orbit(titles, *cells):
    return f"name,a,e,i,node,peri,{titles}\nrock,2.5,0.1,10,80,70,{','.join(map(str, cells))}"


ANOMALIES = {
    "beside tp": orbit("M,epoch,tp", 90, EPOCH, round(TP, 2)),
    "beside nu": orbit("M,nu", 90, NU),
    "in lower case beside f": orbit("m,f", 90, NU),
    "in radians beside f": orbit("M,f [deg]", np.pi / 2, NU),
    "beside the mean longitude": orbit("M0,L", 90, 240),
    "alone in lower case": orbit("m", 90),
    "negative": orbit("m", -270),
    "with 0 after each title": "name,a0,e0,i0,node,w0,m0\nrock,2.5,0.1,10,80,70,90",
    "with _0 and init": "name,a_0,e_0,i_init,Omega_0,omega_0,M_init\nrock,2.5,0.1,10,80,70,90",
    "beside a mass": orbit("m_0,Mass (kg)", 90, 0),
    "by a row of units": orbit("m", np.pi / 2).replace("\n", "\n,au,,deg,deg,deg,rad\n"),
    "by a comment": "# m: mean anomaly [rad]\n" + orbit("m", np.pi / 2),
    "beside states": f"name,jd,x,y,z,vx,vy,vz,a,e,w,M\nrock,{EPOCH},{STATE},2.5,0.1,70,90",
    "beside states and a mass": f"name,m,x,y,z,vx,vy,vz,a,e,w,M\nrock,0,{STATE},2.5,0.1,70,90",
    "beside a luminosity": orbit("M,L [Lsun]", 90, 3),
    "with peri as a distance": "name,peri,apo,e,i,node,w,M\nrock,2.25,2.75,0.1,10,80,70,90",
    "with pericentre twice": "name,pericentre [au],e,i,node,pericentre [deg],M\n"
    "rock,2.25,0.1,10,80,70,90",
}


@pytest.mark.parametrize("case", ANOMALIES)
def test_a_mean_anomaly_is_not_taken_for_a_mass(read, case):
    bodies = read(ANOMALIES[case])
    assert (bodies.names, bodies.masses.tolist()) == (("rock",), [0])
    np.testing.assert_allclose(bodies.state.x[0], ROCK.xyz, atol=1e-12)
    assert not re.search("do not give the same|heavier", " ".join(bodies.notes))


@pytest.mark.parametrize(
    ("content", "mean"),
    [
        (orbit("M,nu", 0.001, NU), 90),
        (orbit("M,nu", 0.001, 0), 0),
        (orbit("M,ma", 0.001, 90), 90),
        (orbit("m,M", 0.001, 90), 90),
        (orbit("m", 0.001), 0),
        (orbit("M", 0.001) + "\nSun,,,,,,1", 0),
        (orbit("M", 0.001).replace("\n", "\n,au,,deg,deg,deg,Msun\n"), 0),
    ],
    ids=range(7),
)
def test_a_mass_is_not_taken_for_a_mean_anomaly(read, content, mean):
    bodies = read(content)
    x = bodies.state.x[0] - bodies.state.x[1:].sum(0)
    assert bodies.masses[0] == 0.001
    np.testing.assert_allclose(x, rock(0.001, mean)[0].xyz, atol=1e-12)


@pytest.mark.parametrize("content", [orbit("m", 0.5), orbit("M,nu", 40, NU)], ids=range(2))
def test_where_both_meanings_remain_the_option_is_named(read, content):
    with pytest.raises(ValueError, match="the mass or the mean anomaly.*--columns"):
        read(content)
    titles = re.sub(r"\b[mM]\b", "mass", content.split("\n")[0])
    assert read(content, columns=titles).masses[0] in (0.5, 40)


@pytest.mark.parametrize("title", ["m0", "mass"])
def test_an_orbit_that_has_lost_its_size_is_no_central_body(read, title):
    with pytest.raises(ValueError, match="line 3, column a: the cell is empty"):
        read(orbit(title, 90) + "\nstone,,0.2,20,120,200,180")


def test_the_unit_that_a_file_declares_settles_a_title(read, tmp_path):
    columns = {"Bezeichnung": ["rock"], "a": [2.5] * u.au, "e": [0.1], "i": [10] * u.deg}
    columns |= {"node": [80] * u.deg, "peri": [70] * u.deg}
    dated = {"epoch_mjd": Time([EPOCH], format="jd", scale="tdb"), "tp": [TP]}
    for more, mass in [({"m": [5400] * u.arcmin}, 0), ({"M": [1e-30] * u.Msun} | dated, 1e-30)]:
        Table(columns | more).write(tmp_path / "t.ecsv", overwrite=True)
        bodies = read((tmp_path / "t.ecsv").read_bytes())
        assert (bodies.names, bodies.masses.tolist()) == (("rock",), [mass])
        np.testing.assert_allclose(bodies.state.x[0], ROCK.xyz, atol=1e-10)


PAIR = "name,mass,x,y,vx,vy\nStar,1,0,0,0,0\nPlanet,3e-6,1,0,0,6.28"


@pytest.mark.parametrize(
    "above",
    [
        "# Units: Distance in AU, Velocity in AU/yr, Mass in Solar Masses (M_sun)",
        "# units: astronomical units, years, solar masses",
        "# Made at J2000. Positions are in AU, speeds in AU per year, and masses in Msun.",
        "# length: au\n# time: yr\n# mass: Msun",
        "# mass: its own [Msun]\n# x in au\n# y in au\n# vx = dx/dt (au/yr)\n# vy - dy/dt (au/yr)",
    ],
    ids=range(5),
)
def test_units_in_a_sentence_count(read, above):
    assert read(f"{above}\n{PAIR}", None).units == ("au", "yr", "Msun")
    bodies = read(f"{above}\n{PAIR}", "km-s")
    assert bodies.state.v[1, 1] == pytest.approx(6.28 * AU_KM / (365.25 * 86400), rel=1e-14)


@pytest.mark.parametrize(
    "above",
    [
        "# positions in km, converted to au",
        "# masses in kg x 10^24",
        "# The Sun",
        "# distance in pc",
    ],
)
def test_a_sentence_that_may_mean_something_else_changes_no_unit(read, above):
    bodies = read(f"{above}\n{PAIR}".replace("vy", "vy,distance"), "au-yr")
    assert (bodies.state.x[1, 0], bodies.masses[0]) == (1, 1)


def test_a_sentence_gives_the_unit_of_the_angles(read):
    content = "# Angles are in radians\nname,a,e,i,node,peri,M\nrock,2.5,0.1,"
    content += ",".join(map(str, np.radians([10, 80, 70, 90])))
    np.testing.assert_allclose(read(content).state.x[0], ROCK.xyz, atol=1e-12)


DOUBTS = {
    "'b' is heavier than 'Star'": "name,mass,a,e\nStar,1,,\nb,317.8,5,0",
    "'rock' is heavier than the Sun": orbit("mass", 90),
    "'Earth' is heavier than 'Sun'": "name,m,x,y,vx,vy\nSun,1,0,0,0,0\nEarth,6e24,1,0,0,0.017",
    "move at 365 times the speed": PAIR,
    "'Planet' is faster than light": PAIR.replace("6.28", "29780"),
    "'nu' and 'ma' do not give the same": orbit("ma,nu", 10, NU),
    "'q' and 'period' do not give the same": "name,m,period,q,e\nA,1,,,\nB,0.5,10,0.5,0",
    "as small as masses": orbit("M", 3e-6),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_an_unlikely_result_is_doubted(read, doubt):
    with pytest.warns(UserWarning, match=re.escape(doubt)):
        assert doubt in read(DOUBTS[doubt]).notes[-1]


def test_a_likely_result_is_not_doubted(read, tmp_path):
    with warnings.catch_warnings(action="error"):
        read(PAIR, "au-yr")
        read("name,m,x,y,vx,vy\nstar,14,970,0,0,400\nSgr A*,4e6,0,0,0,0", "au-yr")
        read("name,m,x,y,vx,vy\nintruder,2,1e4,0,-0.01,0")
    assert gather(["solar-system", tmp_path / "bodies.csv"], "au-day").doubts == ()
    read(PAIR, "au-yr")
    (doubt,) = gather(["solar-system", tmp_path / "bodies.csv"], "au-yr").doubts
    assert "'Star' is a second star at the place of the Sun" in doubt


@pytest.mark.parametrize("title", ["ObjID", "obj_id", "Principal_desig", "pdes", "source_id"])
@pytest.mark.parametrize("name", ["2024 AB", "433"])
def test_identifiers_are_kept_as_names(read, title, name):
    assert read(orbit("M", 90).replace("name", title).replace("rock", name)).names == (name,)


@pytest.mark.parametrize(("start", "gap"), [("", "  "), ("", ","), (",", ","), ("Nom,", ",")])
def test_a_first_column_of_words_holds_the_names(read, start, gap):
    bodies = read(start + PAIR.removeprefix("name,").replace(",", gap), "au-yr")
    assert (bodies.names, bodies.masses.tolist()) == (("Star", "Planet"), [1, 3e-6])


def test_a_run_stored_with_numbered_bodies_still_matches_its_table(tmp_path):
    inputs = {}
    for title in ("kind", "ObjID"):  # The first is passed over, as the second once was.
        (tmp_path / "a.csv").write_text(f"m,x,y,vx,vy,{title}\n1,0,0,0,0,A\n1,1,0,0,1,B")
        inputs[title] = gather(tmp_path / "a.csv", "nbody")
    stored = inputs["kind"].fingerprint(False)
    assert inputs["ObjID"].table.names == ("A", "B") and inputs["ObjID"].matches(stored, False)
    assert not gather(tmp_path / "a.csv", "si").matches(stored, False)


def test_elements_that_lack_units_are_told_of_the_angles_they_lack_too(read):
    content = "        a      e     i    mass\n PL1  1.00  0.10  2.0  3.0E-05"
    with pytest.raises(ValueError, match="column i: .* no column gives node, peri, anomaly"):
        read(content)
    assert read(content, columns="name,a,e,i[deg],mass").names == ("PL1",)


def test_a_comment_above_the_titles_is_not_taken_for_them(read):
    above = "# COLUMN pl_bmassj: Planet Mass or M*sin(i) [Jupiter mass]\n# a e i of each planet\n"
    with pytest.raises(ValueError, match="line 3: .*'pl_name', 'pl_orbper'.* no row for the star"):
        read(above + "pl_name,pl_orbper,pl_orbeccen,pl_bmassj\nToy b,10,0.05,0.5")
    with pytest.raises(ValueError, match="line 3: there is no column .* among 'Nom', 'Ort'"):
        read(above + "Nom,Ort,Zeit\nToy b,10,0.05")
    with pytest.raises(ValueError, match="places on the sky, which io.from_astropy"):
        read("source_id,ra,dec,parallax\n1,2,3,4")
    content = "# from the mass x y z vx vy vz of each\n" + orbit("M", 90)
    np.testing.assert_allclose(read(content).state.x[0], ROCK.xyz, atol=1e-12)


def test_the_command_says_which_column_it_took_for_what_and_warns_of_a_doubt(tmp_path):
    (tmp_path / "a.csv").write_text(orbit("m,M,colour", 90, 90, "red"))
    lines = []

    def report(line):
        lines.append(line)
        if line.startswith("columns "):
            raise InterruptedError  # Nothing need be compiled.

    with (
        pytest.warns(RuntimeWarning, match="heavier than the Sun"),
        pytest.raises(InterruptedError),
    ):
        js.io.run(["solar-system", tmp_path / "a.csv"], units="au-day", report=report)
    assert "colour" not in lines[-1]
    assert lines[-1].endswith("'peri' = argument of pericentre, 'm' = mass, 'M' = mean anomaly")
