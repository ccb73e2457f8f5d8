import gzip

import numpy as np
import pytest
import rebound
from minor_planet_text import asteroid_line, comet_line

import jaxsplit as js
from jaxsplit import cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GM = 0.01720209895**2
C, S = np.cos(TILT := np.radians(84381.448 / 3600)), np.sin(TILT)
TO_ECLIPTIC = np.array([[1, 0, 0], [0, C, -S], [0, S, C]])
SBDB = """\
id,full_name,name,GM,epoch_mjd,epoch,e,a,q,i,om,w,ma,ad,tp,tp_cal,per,per_y,sigma_e
a1,"     1 A (A801 AA)",A,62.6,51544,2451544.5,0,1,1,0,0,0,90,1,2451453.2,19991001.7,365,1,0
c1,"     C/1999 B",,,51544,2451544.5,1,,.5,90,0,0,,,2451544.5,20000101.0,,,
"""


def about_the_sun(tmp_path, content):
    (tmp_path / "orbits").write_bytes(gzip.compress(content.encode()))
    bodies = js.io.read_inputs(["solar-system", tmp_path / "orbits"])
    return bodies, *((a[9:] - a[0]) @ TO_ECLIPTIC for a in (bodies.state.x, bodies.state.v))


def test_jpls_small_bodies_join_the_solar_system_from_the_ecliptic(tmp_path):
    bodies, x, v = about_the_sun(tmp_path, SBDB)
    assert (bodies.names[9:], bodies.epoch) == (("1 A (A801 AA)", "C/1999 B"), 2451544.5)
    assert not bodies.masses[9:].any()
    np.testing.assert_allclose(x, [[0, 1, 0], [0.5, 0, 0]], atol=1e-15)
    np.testing.assert_allclose(v / GM**0.5, [[-1, 0, 0], [0, 0, 2]], atol=1e-14)


@pytest.mark.parametrize(
    ("title", "date"),
    [
        ("mjd", "51544"),
        ("epoch_cal", "20000101.0"),
        ("epoch", "2000-01-01"),
        ("date", "1 Jan 2000"),
    ],
)
def test_an_epoch_may_be_written_in_any_usual_way(tmp_path, title, date):
    content = f"name,mass_Mearth,a_au,e,i,node,peri,M,{title}\nNine,6,500,0,0,0,0,0,{date}"
    bodies = about_the_sun(tmp_path, content)[0]
    assert (bodies.epoch, bodies.masses[-1]) == (2451544.5, pytest.approx(6 / 332946, rel=1e-5))


def test_the_minor_planet_centers_lines_give_the_orbits_of_rebound(tmp_path):
    simulation = rebound.Simulation()
    simulation.G = GM
    simulation.add(m=1)
    angles = dict(
        zip(["M", "omega", "Omega", "inc"], np.radians([10, 73.5, 80.25, 10.5]), strict=True)
    )
    simulation.add(a=2.5, e=0.1, **angles)
    angles = dict(zip(["omega", "Omega", "inc"], np.radians([130.5, 283.25, 89]), strict=True))
    simulation.add(a=-1.8, e=1.5, T=2451267.1884 - 2451544.5, **angles)
    preamble = "MINOR PLANET CENTER ORBIT DATABASE\n\nDes'n     H     G   Epoch\n" + "-" * 160
    for row, text in enumerate([f"{preamble}\n{asteroid_line()}\n\n", comet_line(e=1.5)], 1):
        bodies, x, _ = about_the_sun(tmp_path, text)
        assert bodies.names[9:] == (["(1) Rock", "C/1999 A1 (Ice)"][row - 1],)
        np.testing.assert_allclose(x[0], simulation.particles[row].xyz, atol=1e-10)


@pytest.mark.parametrize("name", ["MPCORB.DAT", "CometEls.txt"])
def test_published_orbits_are_where_skyfield_puts_them(data_file, read, name):
    mpc = pytest.importorskip("skyfield.data.mpc")
    scale = pytest.importorskip("skyfield.api").load.timescale()
    path, is_comet = data_file(f"elements/{name}"), name == "CometEls.txt"
    with open(path, "rb") as file:
        rows = (mpc.load_comets_dataframe if is_comet else mpc.load_mpcorb_dataframe)(file)
    for line, (_, row) in zip(path.read_text().splitlines(), rows.iterrows(), strict=True):
        orbit = (mpc.comet_orbit if is_comet else mpc.mpcorb_orbit)(row, scale, 132712440041.939)
        date = (
            scale.tt(int(line[81:85]), int(line[85:87]), int(line[87:89]))
            if is_comet
            else orbit.epoch
        )
        found, expected = read(line), orbit.at(date)
        assert found.names == (row.designation,)
        np.testing.assert_allclose(found.state.x[0], expected.xyz.au @ TO_ECLIPTIC, atol=1e-9)
        np.testing.assert_allclose(
            found.state.v[0], expected.velocity.au_per_d @ TO_ECLIPTIC, atol=1e-11
        )


@pytest.mark.slow
def test_rows_of_other_epochs_are_integrated_to_that_of_the_first(tmp_path, capsys):
    days = {"K0021": 31, "K0011": 0, "K0031": 60, "J99C1": -31}
    lines = [
        asteroid_line(f"rock {i}", epoch, mean=50 * i) for i, epoch in enumerate([*days, "K0031"])
    ]
    (tmp_path / "orbits.dat").write_text("\n".join(lines))
    out = tmp_path / "run.npz"
    assert (
        cli.main(["run", "solar-system", tmp_path / "orbits.dat", "--until=1", "--out", out]) == 0
    )
    said = capsys.readouterr().out
    assert "planets and 4 bodies of other epochs to JD 2451575.5" in said and "ecliptic" in said
    found, planets = js.io.load(out).bodies, js.orbits.solar_system()
    for row, (line, day) in enumerate(zip(lines, [*days.values(), 60], strict=True), 9):
        simulation = rebound.Simulation()
        simulation.G = planets.G
        for m, x, v in zip(planets.masses, planets.state.x, planets.state.v, strict=True):
            simulation.add(m=m, x=x[0], y=x[1], z=x[2], vx=v[0], vy=v[1], vz=v[2])
        simulation.integrate(day)
        (tmp_path / "one.dat").write_text(line)
        own, sun = js.io.read_bodies(tmp_path / "one.dat").state, simulation.particles[0]
        x, v = TO_ECLIPTIC @ own.x[0] + sun.xyz, TO_ECLIPTIC @ own.v[0] + sun.vxyz
        simulation.add(x=x[0], y=x[1], z=x[2], vx=v[0], vy=v[1], vz=v[2])
        simulation.integrate(31)
        # Relativity, which REBOUND leaves out, makes 1e-9 au; the planets' pull makes 1e-5.
        np.testing.assert_allclose(
            found.state.x[row], simulation.particles[9].xyz, atol=5e-9, rtol=0
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (asteroid_line() + "\n" + asteroid_line()[:99], "line 2: it is no orbit"),
        (
            asteroid_line().replace("73.5", "7x.5") + "\n" + asteroid_line(),
            "line 1: it is no orbit",
        ),
        (comet_line() + "\n" + comet_line()[:85], "line 2: it is no orbit"),
        (SBDB.replace("epoch", "other"), "there is no column epoch"),
        (SBDB.replace(",ma,", ",u,").replace(",tp", ",k"), "there is no column anomaly"),
        (SBDB.replace("51544,2451544.5,0", "0,51544,0"), "its epoch, JD 51544.0, for '1 A"),
    ],
    ids=range(6),
)
def test_a_spoilt_catalogue_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        about_the_sun(tmp_path, content)


def test_a_catalogue_alone_asks_for_the_solar_system(read, tmp_path):
    with pytest.raises(ValueError, match="several epochs: read_inputs"):
        read(asteroid_line() + "\n" + asteroid_line("(2) Stone", "K0021"))
    with pytest.raises(ValueError, match="put solar-system before it"):
        js.io.read_inputs(tmp_path / "bodies.csv")
