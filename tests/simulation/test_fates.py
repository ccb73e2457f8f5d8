import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.cli import main

# a and b fall together from rest, c leaves, and the massless d stands far off.
TABLE = """\
name,gm,radius,x,y,vx,vy
c,1e-12,0,0,50,0,10
a,3,0.3,-0.5,0,0,0
b,1,0.2,1.5,0,0,0
d,1e-12,0,0,-90,0,0
"""
OPTIONS = {"collisions": "merge", "max_distance": 100, "every": 0.01}
CONTACT = np.sqrt(3 / 16) + np.pi / 3  # of a radial fall from 2 to 1/2 with GM = 4


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fall.csv").write_text(TABLE)


@pytest.mark.slow
def test_fates_are_printed_and_stored_and_their_energy_is_no_error(capsys):
    line = "run fall.csv --until 8 --every 0.01 --collisions merge --max-distance 100 --out run/"
    assert main(line.split()) == 0
    out, err = capsys.readouterr()
    assert err == "" and "t = 1.48021" in out and "'b' hit 'a'" in out and "'c' escaped" in out
    assert "energy lost in mergers -1 " in out  # the pair's binding energy is all there was
    run = js.io.load("run")
    assert run.fates.t[2] == pytest.approx(CONTACT, rel=1e-9)
    assert (run.fates.partner.tolist(), run.fates.escaped[0]) == ([-1, -1, 1, -1], True)
    assert run.energy_error < 1e-10 and run.finished
    assert run.solution.masses[[0, -1], 1:3].tolist() == [[3, 1], [4, 0]]

    with pytest.warns(UserWarning):
        left = js.io.read_bodies("run")
    assert (left.names, left.masses[0]) == (("a", "d"), 4)
    assert left.radii[0] == pytest.approx(np.cbrt(0.3**3 + 0.2**3))


@pytest.mark.slow
@pytest.mark.parametrize("out", ["run/", "run.npz"])
def test_a_run_resumes_after_a_merger_to_the_same_bits(out, assert_same_bits):
    whole = js.io.run("fall.csv", 8, **OPTIONS)
    for until in (1, 3, 6):
        js.io.run("fall.csv", until, out=out, resume=True, **OPTIONS)
    resumed = js.io.run("fall.csv", 8, out=out, resume=True)
    assert_same_bits(resumed, whole)
    np.testing.assert_equal(resumed.fates, whole.fates)
    Path("fall.csv").write_text(TABLE.replace("0.3", "0.4"))
    with pytest.raises(ValueError, match="other inputs"):
        js.io.run("fall.csv", 9, out=out, resume=True)


def test_a_csv_drops_those_that_are_gone_and_keeps_its_columns():
    js.io.run("fall.csv", 8, out="out.csv", **OPTIONS)
    with open("out.csv") as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "name", "x", "y", "z", "vx", "vy", "vz"]
    assert [row[1] for row in rows if row[0] == "8.0"] == ["a", "d"]


@pytest.mark.slow
def test_a_run_that_is_told_to_stop_ends_on_the_contact():
    line = "run fall.csv --until 8 --every 1 --collisions stop --out a.npz"
    assert main(line.split()) == 0
    run = js.io.load("a.npz")
    assert run.solution.t == pytest.approx([0, 1, CONTACT]) and run.status == js.Status.COLLISION
    assert run.last.x[2, 0] - run.last.x[1, 0] == pytest.approx(0.5) and run.energy_error < 1e-10


@pytest.mark.slow
def test_a_particle_hits_the_earth_of_the_solar_system_and_the_run_goes_on():
    x, v = np.array([[1e-3, 0, 0]]), np.array([[-1e-2, 0, 0]])
    rock = js.io.Ephemeris("rock", "Earth (399)", "ICRF", np.array([2451544.5]), x, v)
    run = js.io.run(["solar-system", rock], 1, every=0.5, moon=True, collisions="stop")
    assert run.finished and run.names[run.fates.partner[-1]] == "Earth"
    assert run.fates.t[-1] == pytest.approx((1e-3 - 4.26e-5) / 1e-2, rel=0.03)


@pytest.mark.filterwarnings("ignore:the stored run was made by another release")
@pytest.mark.parametrize("name", ["v2.npz", "v2"])
def test_runs_stored_in_version_2_extend(name):
    shutil.copytree(Path(__file__).parents[1] / "io/stored", ".", dirs_exist_ok=True)
    run = js.io.run("fall.csv", 8, out=name, resume=True)
    whole = js.io.run("fall.csv", 8, **OPTIONS)
    np.testing.assert_allclose(run.solution.x, whole.solution.x, atol=1e-10)
    np.testing.assert_allclose(run.fates.t, whole.fates.t, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_run_with_a_test_particle_resumes_to_the_same_bits(assert_same_bits):
    Path("fall.csv").write_text(TABLE.replace("d,1e-12", "d,0"))
    whole = js.io.run("fall.csv", 8, **OPTIONS)
    for until in (1, 3):
        js.io.run("fall.csv", until, out="run.npz", resume=True, **OPTIONS)
    assert_same_bits(js.io.run("fall.csv", 8, out="run.npz", resume=True), whole)
    assert whole.fates.t[2] == pytest.approx(CONTACT, rel=1e-9)
