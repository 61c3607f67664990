"""An option is one field: `ess: Annotated[float, Option("effective draws", above=0)] = 4000`.

Its flag, its key in a config, its validation and its part in a stored run's identity follow from
that. `--help` reads these fields, so modules that declare them import neither JAX nor NumPy.
"""

import dataclasses
import enum
import typing
from typing import Any

from jaxdice.core.errors import InputError, shown, suggestion


class Role(enum.Enum):
    """What a change in an option means for a stored run."""

    FIXED = "it is another run"
    GOAL = "the same run is asked for more"
    READING = "it answers a reader's question, and the data's fingerprint shows any effect"


@dataclasses.dataclass(frozen=True)
class Option:
    help: str
    metavar: str | tuple[str, ...] | None = None  # a tuple if the flag takes several values
    _: dataclasses.KW_ONLY
    flag: str | None = None  # if it is not the field's name
    negation: str | None = None  # the help of a second flag, which gives False or an empty list
    choices: tuple[str, ...] = ()
    above: float | None = None
    is_path: bool = False  # or a dict of paths
    role: Role = Role.FIXED

    def check(self, name: str, value: Any) -> None:
        if self.choices and value not in self.choices:
            advice = suggestion(str(value), self.choices)
            raise InputError(f"{name} cannot be {shown(value)}. {advice}")
        if self.above is not None:
            from jaxdice.core.pytrees import require  # it imports JAX

            require(name, value, lambda a: a > self.above, f"greater than {self.above}")


class Field(typing.NamedTuple):
    type: Any
    default: Any  # `dataclasses.MISSING` if it must be given
    option: Option


def fields_of(options: type) -> dict[str, Field]:
    """Those that are options, in their order."""
    return {
        name: Field(hint.__origin__, getattr(options, name, dataclasses.MISSING), option)
        for name, hint in typing.get_type_hints(options, include_extras=True).items()
        for option in getattr(hint, "__metadata__", ())
    }


def names_with(role: Role, *classes: type) -> list[str]:
    fields = {name: field for options in classes for name, field in fields_of(options).items()}
    return [name for name, field in fields.items() if field.option.role is role]


def require_valid(options: type, **values: Any) -> None:
    for name, field in fields_of(options).items():
        if name in values and values[name] is not field.default:
            field.option.check(name, values[name])
