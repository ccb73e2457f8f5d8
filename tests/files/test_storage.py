import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.files.atomic import holding, writing

STORED = Path(__file__).parents[1] / "io" / "stored"


def test_a_csv_reads_back_exactly_and_keeps_names_as_text(trio):
    run = js.io.run(trio, 10.5, every=1, out="out.csv")
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "name", "x", "y", "z", "vx", "vy", "vz"]
    assert [row[1] for row in rows[:3]] == ["'=1+1", "Star", "Inner, $b"]
    assert [float(row[0]) for row in rows[::3]] == [*range(11), 10.5]
    states = np.array([[float(cell) for cell in row[2:]] for row in rows]).reshape(12, 3, 6)
    np.testing.assert_array_equal(states, np.dstack([run.solution.x, run.solution.v]))


def test_a_run_says_where_its_rows_are(trio):
    with pytest.raises(AttributeError, match=r"its rows are in \.solution\.x"):
        _ = js.io.run(trio, 10.5, every=1).x


def test_a_npz_opens_with_numpy_alone_and_holds_the_settings(trio, assert_same_bits):
    run = js.io.run(trio, "10yr", every=10, units="au-day", out="out.npz")
    with np.load("out.npz", allow_pickle=False) as archive:
        arrays = dict(archive)
    assert arrays["format_version"] == 3
    assert arrays["units"].tolist() == ["au", "day", "gm"]
    assert arrays["names"].tolist() == ["=1+1", "Star", "Inner, $b"]
    assert json.loads(str(arrays["settings"]))["until"] == 3652.5
    np.testing.assert_array_equal(arrays["x"], run.solution.x)
    assert_same_bits(js.io.load("out.npz"), run)
    assert isinstance(js.io.load("out.npz").solution, js.Solution)


def test_a_folder_holds_the_same_rows_and_can_be_thinned(trio, assert_same_bits):
    whole = js.io.run(trio, 700.5, every=1)
    assert_same_bits(js.io.run(trio, 700.5, every=1, out="run"), whole)
    assert_same_bits(js.io.load("run"), whole)
    for most in (2, 3, 50, 702):
        thin = js.io.load("run", max_rows=most)
        assert most / 2 <= len(thin.solution.t) <= most
        assert thin.solution.t[[0, -1]].tolist() == [0, 700.5]
        assert thin.energy_error == whole.energy_error


@pytest.mark.parametrize("out", ["out.csv", "out.npz", "run/"])
def test_nothing_is_overwritten_without_force(trio, out):
    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    js.io.run(trio, 600, every=1, out=out)
    before = contents()
    with pytest.raises(FileExistsError, match="--force"):
        js.io.run(trio, 5, every=1, out=out)
    assert contents() == before
    js.io.run(trio, 5, every=1, out=out, force=True)
    assert sum(map(len, contents().values())) < sum(map(len, before.values())) / 3


def test_force_leaves_other_peoples_files_and_the_input(trio):
    with pytest.raises(ValueError, match="is an input too"):
        js.io.run(trio, 5, out=trio, force=True)
    with pytest.raises(FileExistsError, match="holds files but no start.npz"):
        js.io.run(trio, 5, out=".", resume=True)
    js.io.run(trio, 5, every=1, out=".", force=True)
    assert Path(trio).exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "nowhere/out.csv"}, "there is no folder nowhere"),
        ({"out": "trio.csv/"}, "is an input too"),
        ({"out": __file__ + "/"}, "is a file"),
        ({"out": "out.txt"}, "no known kind of output"),
        ({"out": "out.csv", "resume": True}, "--resume needs a run folder"),
        ({"out": "out.npz", "every": 1e-3}, "over the limit of 1 GB"),
        ({"out": "run/", "every": 1e-4}, "more than is free"),
    ],
)
def test_an_output_that_cannot_be_written_is_found_before_the_run(trio, options, message):
    with pytest.raises((OSError, ValueError), match=message):
        js.io.run(trio, 1e9, **options)  # a run of hours
    assert [path.name for path in Path().iterdir()] == [trio]


def test_two_runs_cannot_share_a_folder(trio):
    Path("run").mkdir()
    with holding(Path("run")), pytest.raises(OSError, match="another run is writing run"):
        js.io.run(trio, 5, out="run")


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    with np.load(STORED / "v1.npz") as archive:
        np.savez(tmp_path / "next.npz", **{**archive, "format_version": 4})
    with pytest.raises(ValueError, match="format version 4.*upgrade jaxsplit"):
        js.io.load(tmp_path / "next.npz")


@pytest.mark.parametrize("name", ["v1.npz", "v1"])
def test_runs_stored_in_version_1_open_and_extend(tmp_path, name):
    """These files are never to be made again: they stand for those on users' disks."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)

    def assert_on_the_circle(run, until):
        t, x = run.solution.t, run.solution.x
        assert t.tolist() == [*range(int(until) + 1), until]
        circle = np.stack([np.cos(t / 64), np.sin(t / 64), 0 * t], -1)
        np.testing.assert_allclose(x[:, 1] - x[:, 0], 16 * circle, atol=1e-9)

    run = js.io.load(tmp_path / name)
    assert (run.names, run.units) == (("Star", "Planet"), ("au", "day", "gm"))
    assert (run.settings.method, run.finished) == ("aba1064", True)
    assert_on_the_circle(run, 260.5)
    js.io.run(tmp_path / "circle.csv", 300.5, units="au-day", out=tmp_path / name, resume=True)
    assert_on_the_circle(js.io.load(tmp_path / name), 300.5)


def test_a_longer_draft_left_by_a_killed_run_leaves_no_tail(tmp_path):
    (tmp_path / ".out.csv.part").write_bytes(b"stale" * 100)
    with writing(tmp_path / "out.csv") as file:
        file.write(b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]


@pytest.mark.parametrize("name", ["v2.npz", "v2"])
def test_runs_stored_in_version_2_open_with_their_fates(name):
    """These too are never to be made again."""
    run = js.io.load(STORED / name)
    assert (run.names, run.settings.tol, run.finished) == (("c", "a", "b", "d"), 1e-12, True)
    assert run.bodies.radii.tolist() == [0, 0.3, 0.2, 0]
    assert run.fates.t[2] == pytest.approx(np.sqrt(3 / 16) + np.pi / 3, rel=1e-9)
    assert run.solution.masses[[0, -1], 1:3].tolist() == [[3, 1], [4, 0]]


@pytest.mark.filterwarnings("ignore:the stored run was made by another release")
@pytest.mark.parametrize("name", ["v3.npz", pytest.param("v3", marks=pytest.mark.slow)])
def test_runs_stored_in_version_3_open_and_extend_with_their_encounters(tmp_path, name):
    """Nor are these."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    run, until = js.io.load(tmp_path / name), 100
    assert run.settings.encounters and run.finished
    if name == "v3":
        options = {"units": "au-day", "out": tmp_path / name, "resume": True}
        run = js.io.run(tmp_path / "circle.csv", until := 150, **options)
    t, x = run.solution.t, run.solution.x
    assert t.tolist() == list(range(0, until + 1, 25))
    np.testing.assert_allclose(
        x[:, 1, 0] - x[:, 0, 0], 16 * np.cos(t / 64), atol=16 * run.settings.tol
    )
