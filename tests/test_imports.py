import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxsplit"
ROWS = [
    ["trees"],
    ["warn", "astropy_units"],
    ["arrays"],
    ["tracing"],
    ["state"],
    ["methods", "models"],
    ["gravity"],
    ["orbits"],
    ["potentials"],
    ["forces"],
    ["systems"],
    ["stepping"],
    ["running"],
    ["analysis", "fitting"],
    ["files"],
    ["simulation"],
    ["io"],
    ["plot"],
    ["cli"],
    ["__main__"],
]
ROW_OF = {part: row for row, parts in enumerate(ROWS) for part in parts}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        names = [alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{name}" for name in names]
        yield from (name.split(".")[1] for name in names if name.startswith("jaxsplit."))


@pytest.mark.parametrize("part", ROW_OF)
def test_a_part_imports_only_from_the_rows_above_it(part):
    paths = list((PACKAGE / part).glob("**/*.py")) or [PACKAGE / f"{part}.py"]
    used = {other for path in paths for other in imported_parts(path)} - {part, "__version__"}
    assert {other for other in used if ROW_OF[other] >= ROW_OF[part]} == set()
    assert part != "systems" or "methods" not in used


def test_every_part_has_a_row():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("**/*.py")}
    assert {part.removesuffix(".py") for part in parts} - {"__init__"} == set(ROW_OF)
