"""Import modules only when they are used: those behind a package's names, and the extras."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def exports(
    package: str, homes: Mapping[str, Sequence[str]], modules: Sequence[str] = ()
) -> Callable[[str], Any]:
    """The `__getattr__` of `package` (PEP 562).

    Args:
        package: Its `__name__`.
        homes: For each module of jaxsplit, such as `"analysis.chaos"`, the names to take from it.
        modules: Those of its own modules that are exported whole.
    """
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> Any:
        if name in modules:
            return importlib.import_module(f"{package}.{name}")
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(f"jaxsplit.{home_of[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return load


def extra(module: str, purpose: str, name: str) -> Any:
    """Import a module that only one of jaxsplit's extras brings, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: pip install {package}, or add the {name} extra, "
            f"jaxsplit[{name}]"
        ) from error
