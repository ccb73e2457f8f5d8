import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest

import jaxsplit as js
from jaxsplit.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    jax.devices()  # once JAX has started, the command leaves its devices alone
    monkeypatch.chdir(tmp_path)
    Path("pair.csv").write_text("name,mass,x,y,vx,vy\na,1,0,0,0,0\nb,1,1,0,0,1\n")
    Path("taken.png").write_text("mine")

    def command(line):
        return main(line.split()), *capsys.readouterr()

    return command


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"]], ids=" ".join)
def test_help_imports_neither_jax_nor_numpy(words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxsplit", *words],
        env=os.environ | {"PYTHONPATH": str(Path(js.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "jaxsplit run solar-system" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"jax", "numpy"}


def test_the_solar_system_runs_with_no_options_and_says_what_was_picked(command):
    status, out, err = command("run solar-system")
    assert (status, err) == (0, "")
    picked = [line.split()[0] for line in out.splitlines() if line.endswith("(picked)")]
    assert picked == ["system", "method", "dt", "until", "every"]
    assert "planetary" in out and "Neptune" in out
    assert float(out.splitlines()[-1].removeprefix("energy error")) < 1e-12


def test_a_run_into_the_past_is_stored_and_drawn(command):
    assert command("run solar-system --until -1e0yr --every 10 --out run/ --plot a.png")[0] == 0
    assert js.io.load("run").solution.t[[1, -1]].tolist() == [-10, -365.25]
    assert command("plot run/ --out b.png") == (0, "wrote     b.png\n", "")
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_a_terminal_gets_the_time_left(command, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "left" in command("run solar-system --until 1yr --every 10")[2]


@pytest.mark.slow
def test_a_poor_energy_error_gets_a_warning_with_advice(command):
    status, out, err = command("run pair.csv --units nbody --until 20 --dt 0.5 --method r2")
    assert status == 0 and out.splitlines()[-1].startswith("energy error")
    assert err.startswith("jaxsplit: warning: the energy error") and "--dt 0.125" in err


def test_methods_lists_every_method(command):
    status, out, _ = command("methods")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[1:]] == list(js.METHODS)


@pytest.fixture
def hearing_ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("hearing_ctrl_c")
def test_a_ctrl_c_that_python_would_drop_still_stops_the_command(command, monkeypatch):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def run(*args, **options):
        Interrupted()
        for _ in range(10_000):
            time.sleep(0.001)

    monkeypatch.setattr(js.io, "run", run)
    assert command("run solar-system") == (130, "", "jaxsplit: error: interrupted\n")


def test_without_matplotlib_the_extra_is_named_before_the_run(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = command("run solar-system --until 1Gyr --plot a.png")
    assert (status, out) == (1, "") and "plot extra" in err


MISTAKES = {
    "": "required: COMMAND",
    "run solar-system --untl 3": "unrecognized arguments",
    "run solar-sytem": "there is no file solar-sytem",
    "run .": "not a run folder",
    "run pair.csv": "give --units",
    "run pair.csv --units cgs": "the units 'cgs' are unknown",
    "run pair.csv --units nbody --until 3yr": "give a bare number",
    "run pair.csv --units nbody --relativity": "needs the speed of light",
    "run pair.csv --units si --relativity": "none dominates",
    "run solar-system --units nbody": "has physical units",
    "run solar-system solar-system": "at the same place",
    "run solar-system --until 3parsec": "is not a time",
    "run solar-system --until nan": "is not a time",
    "run solar-system --until 0": "cannot be zero",
    "run solar-system --until 1e30": "over the limit",
    "run solar-system --tol 2": "is a relative error",
    "run solar-system --tol 1e-20": "from 1e-15",
    "run solar-system --tree-tol 1e-3 --system planetary": "has no tree",
    "run pair.csv --units nbody --columns -,m,x": "there is no column y, vx, vy",
    "run solar-system --dt -1": "must be positive",
    "run solar-system --softening -1": "cannot be negative",
    "run solar-system --method r5": "unknown method 'r5'",
    "run solar-system --system tree": "the system 'tree' is unknown",
    "run solar-system --system planetary --method rkn8 --out run/": "not valid for planetary",
    "run solar-system --resume": "--resume needs",
    "run solar-system --plot taken.png": "--force",
    "run solar-system --plot orbits.doc": "no known kind of picture",
    "run solar-system --plot nowhere/a.png": "there is no folder",
    "plot . --out a.png": "not a run folder",
    "plot none.npz --out a.png": "none.npz: No such file",
    "plot pair.csv --out a.png": "holds no units or settings",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_one_line_and_changes_nothing(command, line):
    status, out, err = command(line)
    assert status != 0 and out == ""
    assert err.startswith("jaxsplit: error: ") and err.count("\n") == 1
    assert MISTAKES[line] in err
    assert sorted(os.listdir()) == ["pair.csv", "taken.png"]
