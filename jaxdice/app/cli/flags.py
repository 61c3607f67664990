"""The flag that follows from an option's field."""

import argparse
import dataclasses
import types
import typing
from typing import Any

from jaxdice.core.options import Field, fields_of

POSITIONAL = "data"


def flag_of(name: str, field: Field) -> str:
    return field.option.flag or f"--{name.replace('_', '-')}"


def negation_of(name: str) -> str:
    return f"--no-{name.replace('_', '-')}"


def kinds_of(hint: Any) -> list[type]:
    """Of its first alternative, from the outside in: `list[float] | None` gives list and float."""
    origin, inner = typing.get_origin(hint), typing.get_args(hint)
    if origin is None:
        return [hint]
    is_union = origin in (types.UnionType, typing.Union)
    return kinds_of(inner[0]) if is_union else [origin, *kinds_of(inner[0])]


def add_flags(parser: argparse.ArgumentParser, options: type) -> None:
    """One that is not given is `None`, so that the field's default holds."""
    for name, field in fields_of(options).items():
        option = field.option
        if name == POSITIONAL:
            parser.add_argument(name, metavar=option.metavar, help=option.help)
            continue
        group = parser.add_mutually_exclusive_group() if option.negation else parser
        group.add_argument(flag_of(name, field), dest=name, default=None, **_settings(field))
        if option.negation:
            empty = kinds_of(field.type)[0]()
            group.add_argument(
                negation_of(name),
                dest=name,
                action="store_const",
                const=empty,
                help=option.negation,
            )


def given(arguments: argparse.Namespace, options: type) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in fields_of(options)}
    return {name: value for name, value in values.items() if value is not None}


def _settings(field: Field) -> dict[str, Any]:
    option = field.option
    kinds = kinds_of(field.type)
    if kinds == [bool]:
        return {"action": "store_true", "help": option.help}
    is_required = field.default is dataclasses.MISSING
    default = "" if is_required or not field.default else f" (default: {field.default})"
    settings: dict[str, Any] = {
        "type": kinds[-1],
        "metavar": option.metavar,
        "required": is_required,
    }
    if isinstance(option.metavar, tuple):
        settings["nargs"] = len(option.metavar)
    elif len(kinds) > 1:
        settings["action"] = "append"
    return settings | {"choices": option.choices or None, "help": option.help + default}
