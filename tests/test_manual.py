"""Every code block of the README and the manual, every docstring's example, and every example."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RELEASED_PAGES = sorted(ROOT.glob("tests/released_manual/*.md"))
TESTS = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
MODULES = [m.name for m in pkgutil.walk_packages(js.__path__, "jaxsplit.") if "__" not in m.name]
SLOW = pytest.mark.slow
NUMBER = re.compile(r"≈?-?\d+\.?\d*(?:e[-+]?\d+)?")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def same_but_for_rounding(printed, shown):
    """Figures at the level of rounding differ between processors, and so may a solver's steps.

    A figure after ≈ is one that rounding moves further, as in a chaotic orbit.
    """
    printed, shown = (re.sub(r"converged in \d+", "converged in", t) for t in (printed, shown))
    words = [NUMBER.sub(" ", text).split() for text in (printed, shown)]
    wanted = [
        pytest.approx(float(n.lstrip("≈")), rel=0.02 if "≈" in n else 1e-6, abs=1e-12)
        for n in NUMBER.findall(shown)
    ]
    return words[0] == words[1] and list(map(float, NUMBER.findall(printed))) == wanted


@pytest.mark.parametrize(
    "page",
    [page if page.name == "README.md" else pytest.param(page, marks=SLOW) for page in PAGES],
    ids=lambda page: page.name,
)
def test_code_blocks_run_and_print_what_the_page_shows(page, capsys):
    run_blocks(page, capsys)


@SLOW
@pytest.mark.filterwarnings("ignore:the fixed step is too long")
@pytest.mark.parametrize("page", RELEASED_PAGES, ids=lambda page: page.name)
def test_the_first_manual_still_prints_what_it_did(page, capsys):
    run_blocks(page, capsys)


def run_blocks(page, capsys):
    namespace = {"__name__": "__page__"}
    pattern = r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?"
    for language, code, shown in re.findall(pattern, page.read_text("utf-8"), re.S | re.M):
        if language == "python":
            exec(compile(code, str(page), "exec", dont_inherit=True), namespace)
            printed = capsys.readouterr().out
            if page in RELEASED_PAGES:  # a later release may say more
                printed = re.sub(r"^step error .*\n", "", printed, flags=re.M)
            assert not shown or same_but_for_rounding(printed, shown), printed
        for line in code.splitlines() if language == "sh" else []:
            if line.startswith("jaxsplit "):
                assert cli.main(shlex.split(line, comments=True)[1:]) == 0
                capsys.readouterr()


@SLOW
@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in Path(importlib.util.find_spec(m).origin).read_text("utf-8")],
)
def test_docstring_examples_run(module):
    names = {"js": js, "jax": jax, "jnp": jnp, "np": np}
    result = doctest.testmod(importlib.import_module(module), globs=names)
    assert result.failed == 0


# An example whose result is checked by a test of its own is not run a second time.
@SLOW
@pytest.mark.parametrize(
    "name", [p.stem for p in sorted(ROOT.glob("examples/*.py")) if f"{p.stem}.main(" not in TESTS]
)
def test_example_runs_at_a_small_size(name, tmp_path, capsys):
    importlib.import_module(f"examples.{name}").main(["--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert NUMBER.search(printed) and not re.search(r"\bnan\b", printed)
