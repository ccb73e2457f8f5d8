"""Released names must keep working, so public_surface.txt may gain lines and never lose one."""

import argparse
import enum
import inspect
from pathlib import Path

import jaxsplit as js
from jaxsplit.analysis.tuning import Tuning
from jaxsplit.astrometry.determination.orbit import FittedOrbit
from jaxsplit.astrometry.observations import Observations
from jaxsplit.cli import build_parser
from jaxsplit.fitting import Fit

ROOT = Path(__file__).parents[1]
RESULTS = [(cls.__name__, cls) for cls in (FittedOrbit, Observations)]


def public_names():
    for name in js.__all__:
        value = getattr(js, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def parameters(name, function):
    """One line each, so that a new keyword adds a line and changes none."""
    yield f"{name}()"
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if p.kind <= p.POSITIONAL_OR_KEYWORD else ""
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name}({p.replace(annotation=p.empty, default=p.empty)}{default}){position}"


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxsplit")]
    for member in dict.fromkeys(
        m for base in ours for m in (*inspect.get_annotations(base), *vars(base))
    ):
        if inspect.isfunction(getattr(cls, member, None)) and member[0] != "_":
            yield from parameters(f"{name}.{member}", getattr(cls, member))
        elif member[0] != "_":
            yield f"{name}.{member}"


def surface():
    for name, value in [*public_names(), ("Fit", Fit), ("Tuning", Tuning), *RESULTS]:
        if isinstance(value, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
        elif inspect.isclass(value):
            yield from members(name, value)
        elif callable(value):
            yield from parameters(name, value)
        else:
            yield from (f"{name}[{key!r}]" for key in value)
    yield from parameters("State", js.State)
    yield from parameters("system.start", js.nbody([1.0]).start)
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            flags = " ".join(action.option_strings) or action.metavar
            yield f"jaxsplit {command} {flags} takes {action.nargs}, by default {action.default!r}"


def test_no_public_name_signature_or_flag_is_removed_changed_or_added_unrecorded():
    recorded = set((ROOT / "tests/public_surface.txt").read_text("utf-8").splitlines())
    present = set(surface())
    assert recorded - present == set(), "released programs would break"
    assert present - recorded == set(), "add these lines to public_surface.txt"


def test_every_public_name_has_an_example_and_a_place_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text("utf-8").splitlines()
    for name, value in public_names():
        assert f"::: jaxsplit.{name}" in reference
        assert not callable(value) or ">>>" in value.__doc__, name
