"""Every code block of the README and the manual, every docstring's example, and every example."""

import ast
import doctest
import importlib
import inspect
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
FIRST_PAGES = sorted(ROOT.glob("tests/released_manual/*.md"))
SECOND_PAGES = sorted(ROOT.glob("tests/released_manual/0.2/*.md"))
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


def blocks_of(page):
    """The language, the code and the output that is shown, of each block."""
    pattern = r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?"
    return re.findall(pattern, page.read_text("utf-8"), re.S | re.M)


def run_blocks(page, blocks, capsys):
    namespace = {"__name__": "__page__"}
    for language, code, shown in blocks:
        if language == "python":
            exec(compile(code, str(page), "exec", dont_inherit=True), namespace)
        else:
            for line in re.findall(r"^jaxsplit (.*)", code, re.M):
                assert cli.main(shlex.split(line, comments=True)) == 0
        printed = capsys.readouterr().out
        if page in FIRST_PAGES:  # a later release may say more
            printed = re.sub(r"^step error .*\n", "", printed, flags=re.M)
        if shown and (language == "python" or page in PAGES):
            assert same_but_for_rounding(printed, shown), printed


@pytest.mark.parametrize(
    "page",
    [page if page.name == "README.md" else pytest.param(page, marks=SLOW) for page in PAGES],
    ids=lambda page: page.name,
)
def test_code_blocks_run_and_print_what_the_page_shows(page, capsys):
    run_blocks(page, blocks_of(page), capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_block_prints_is_shown_where_it_is_compared(page):
    for language, code, shown in blocks_of(page):
        assert language != "python" or shown or "print(" not in code, code
        assert not re.search(r"print\(.*  # .*\d", code), code


@SLOW
@pytest.mark.filterwarnings("ignore:the fixed step is too long")
@pytest.mark.parametrize("page", FIRST_PAGES, ids=lambda page: page.name)
def test_the_first_manual_still_prints_what_it_did(page, capsys):
    run_blocks(page, blocks_of(page), capsys)


def statements(language, code):
    """What a block does, whatever its comments and the layout of its imports."""
    if language != "python":
        return code
    return [ast.dump(node) for node in ast.parse(code).body if not isinstance(node, ast.Import)]


def not_run_elsewhere(page):
    """A page's blocks, up to the last that neither today's manual nor the first one holds."""
    others = [b for p in PAGES + FIRST_PAGES if p.name == page.name for b in blocks_of(p)]

    def is_held(language, code, shown):
        alike = [b for b in others if statements(*b[:2]) == statements(language, code)]
        return any(shown in ("", other_shown) for _, _, other_shown in alike)

    blocks = blocks_of(page)
    while blocks and is_held(*blocks[-1]):
        blocks.pop()
    return blocks


@SLOW
@pytest.mark.parametrize(
    "page", [page for page in SECOND_PAGES if not_run_elsewhere(page)], ids=lambda page: page.name
)
def test_the_second_manual_still_prints_what_it_did(page, capsys):
    run_blocks(page, not_run_elsewhere(page), capsys)


def calls_in_tables(page):
    """The function and the arguments' text of each call that starts a row of a table."""
    module = js
    for row in re.findall(r"^\| `(.*?)`", page.read_text("utf-8"), re.M):
        if re.fullmatch(r"js\.\w+", row):  # a heading that names the module
            module = getattr(js, row[3:])
        elif call := re.fullmatch(r"(?!print)(?:(\w+)\.)?(\w+)\((.*)\)", row):
            yield getattr(getattr(js, call[1]) if call[1] else module, call[2]), call[3]


def check_signature(function, shown):
    """Whatever stands before `*` can be given by position, and each default is the real one."""
    real = inspect.signature(function)
    if '"' in shown or "..." in shown:  # an example of a call
        call = ast.parse(f"f({shown})", mode="eval").body
        real.bind_partial(*call.args, **{word.arg: None for word in call.keywords})
        return
    stated = inspect.signature(eval(f"lambda {shown}: None")).parameters.values()
    positional = [p.name for p in stated if p.kind is not p.KEYWORD_ONLY]
    keywords = {p.name: p.name for p in stated if p.kind is p.KEYWORD_ONLY}
    assert all(k == v for k, v in real.bind(*positional, **keywords).arguments.items())
    assert all(p.default in (p.empty, real.parameters[p.name].default) for p in stated)


def test_signatures_in_tables_can_be_called_as_shown():
    pages = [page for page in PAGES if page.name != "migrating.md"]  # whose rows start with peers'
    calls = [call for page in pages for call in calls_in_tables(page)]
    assert js.potentials.logarithmic in dict(calls)
    for function, shown in calls:
        check_signature(function, shown)
    with pytest.raises(TypeError):
        check_signature(js.potentials.logarithmic, "speed, core=0, q=1")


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
