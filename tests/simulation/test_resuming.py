import errno
import json
import os
import resource
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.files import folder
from jaxsplit.simulation import planning


def files_in(name):
    return {path.name: path.read_bytes() for path in Path(name).iterdir()}


@pytest.mark.slow
def test_twenty_kills_and_a_ctrl_c_leave_the_bits_of_an_unbroken_run(trio):
    script = Path(__file__).parents[1] / "kill_runs.py"
    root = os.pathsep.join([str(Path(js.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, script, trio],
        # XLA logs a false alarm whenever it loads a program from its cache.
        env=os.environ | {"PYTHONPATH": root, "TF_CPP_MIN_LOG_LEVEL": "3"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    exits = json.loads(Path("exits.json").read_text())
    assert exits == [0] + [-signal.SIGKILL] * 20 + [130, 0], done.stderr
    assert done.stderr == "jaxsplit: error: interrupted: the same command with --resume goes on\n"
    assert files_in("broken") == files_in("unbroken")
    assert js.io.load("broken").finished


def test_a_full_disk_spoils_nothing(trio):
    js.io.run(trio, 600, every=1, out="unbroken")
    js.io.run(trio, 300, every=1, out="run")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The system itself then stops each write part of the way through a piece.
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot be written.*piece-000001.npz") as caught:
            js.io.run(trio, 600, every=1, out="run", resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert js.io.load("run").last.t == 300
    js.io.run(trio, 600, every=1, out="run", resume=True)
    assert files_in("run") == files_in("unbroken")


@pytest.mark.parametrize("out", ["run/", "run.npz"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_later_until_extends_the_run_to_the_same_bits(trio, assert_same_bits, out, sign):
    for until in [0.25, 100.5, 255, 256, 256, 600.25]:
        js.io.run(trio, sign * until, every=1, out=out, resume=True)
        assert_same_bits(js.io.load(out), js.io.run(trio, sign * until, every=1))


@pytest.mark.slow
@pytest.mark.parametrize("out", ["run/", "run.npz"])
def test_a_run_pauses_between_rows_that_are_far_apart(trio, monkeypatch, assert_same_bits, out):
    uncut = js.io.run(trio, 250, every=100)
    monkeypatch.setattr(planning, "_PAIRS_PER_PIECE", 2e5)
    js.io.run(trio, 130, every=100, out=out)
    cut = js.io.run(trio, 250, out=out, resume=True)
    assert cut.settings.ticks_per_row > 2
    assert cut.solution.t.tolist() == [0, 100, 200, 250]
    assert_same_bits(cut, js.io.run(trio, 250, every=100))
    np.testing.assert_allclose(cut.solution.x, uncut.solution.x, rtol=0, atol=1e-11)


@pytest.mark.parametrize("out", ["run/", "run.npz"])
def test_a_run_with_a_tolerance_goes_on_with_the_same_steps(trio, assert_same_bits, out):
    js.io.run(trio, 300.5, every=1, tol=1e-9, out=out)
    extended = js.io.run(trio, 600, out=out, resume=True)
    assert (extended.settings.tol, extended.settings.dt) == (1e-9, None)
    assert_same_bits(extended, js.io.run(trio, 600, every=1, tol=1e-9))


@pytest.mark.slow
def test_many_bodies_keep_few_restart_points_between_rows(trio, monkeypatch, assert_same_bits):
    monkeypatch.setattr(planning, "_PAIRS_PER_PIECE", 2e5)
    monkeypatch.setattr(folder, "_MANY_BODIES", 3)
    whole = js.io.run(trio, 250, every=100, out="unbroken")
    js.io.run(trio, 170, every=100, out="run")
    Path("run/piece-000002.npz").unlink()
    assert_same_bits(js.io.run(trio, 250, out="run", resume=True), whole)
    assert files_in("run") == files_in("unbroken")
    pieces = [b"final_x" in data for name, data in files_in("run").items() if "piece" in name]
    assert len(pieces) > 10 and sum(pieces) == len(whole.solution.t) + 1


@pytest.mark.parametrize(
    "change",
    [
        {"dt": 0.01},
        {"tol": 1e-9},
        {"tree_tol": 1e-3},
        {"every": 2},
        {"method": "r4"},
        {"system": "nbody"},
        {"softening": 0.1},
        {"relativity": True},
        {"units": "au-yr"},
        {"until": 5},
        {"until": -20},
        {"sources": "solar-system"},
    ],
    ids=str,
)
def test_resuming_with_other_inputs_or_settings_is_refused(trio, change):
    options = {"sources": trio, "until": 10, "every": 1, "out": "run", "resume": True}
    js.io.run(**options)
    before = files_in("run")
    with pytest.raises(ValueError, match="run was run with"):
        js.io.run(**options | change)
    assert files_in("run") == before


@pytest.mark.parametrize("damage", ["flipped", "cut", "emptied", "swapped", "deleted"])
def test_a_damaged_piece_is_named_and_can_be_computed_again(trio, damage):
    js.io.run(trio, 600, every=1, out="run")
    whole, piece = files_in("run"), Path("run/piece-000001.npz")
    data = whole[piece.name]
    piece.unlink()
    if damage != "deleted":
        flipped = data[:9000] + bytes([data[9000] ^ 1]) + data[9001:]
        swapped = whole["piece-000000.npz"]
        kinds = {"flipped": flipped, "cut": data[:-50], "emptied": b"", "swapped": swapped}
        piece.write_bytes(kinds[damage])
        with pytest.raises(ValueError, match="piece-000001.npz is damaged"):
            js.io.run(trio, out="run", resume=True)
    with pytest.raises((ValueError, OSError), match="piece-000001.npz is (damaged|missing)"):
        js.io.load("run")
    piece.unlink(missing_ok=True)
    js.io.run(trio, out="run", resume=True)
    assert files_in("run") == whole


def test_a_run_with_an_unknown_restart_layout_goes_on_from_its_state(trio):
    js.io.run(trio, 10, every=1, out="run.npz")
    with np.load("run.npz") as archive:
        arrays = dict(archive)
    np.savez("run.npz", **arrays | {"aux_paths": np.char.add(arrays["aux_paths"], "_old")})
    assert len(js.io.load("run.npz").solution.t) == 11
    with pytest.warns(RuntimeWarning, match="another release"):
        run = js.io.run(trio, 20, out="run.npz", resume=True)
    np.testing.assert_allclose(run.solution.x, js.io.run(trio, 20, every=1).solution.x, atol=1e-9)


def test_memory_does_not_grow_with_the_length_of_a_run_into_a_folder(trio):
    def peak(pieces):
        tracemalloc.start()
        js.io.run(trio, 256 * pieces, every=1, out="run", force=True)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)
    rows_added = 50 * 256 * 3 * 6 * 8
    assert peak(60) - peak(10) < rows_added / 4
