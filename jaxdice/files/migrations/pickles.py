"""A posterior that was pickled by 0.5.0 or earlier names its classes by their modules of then."""

import functools
import importlib
import sys
import types
from typing import Any

_MOVED = """
    draws draws.corrections draws.draws draws.scored draws.stein draws.trials
    posterior posterior.optimum posterior.result
""".split()  # noqa: SIM905


def name_old_modules() -> None:
    """Each loads today's module on first use, so importing the package stays cheap."""
    for name in _MOVED:
        module = types.ModuleType(f"jaxdice.{name}")
        vars(module)["__getattr__"] = functools.partial(_moved_class, name)
        sys.modules.setdefault(module.__name__, module)


def _moved_class(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk all modules ask for these
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxdice.results.{module}"), name)
