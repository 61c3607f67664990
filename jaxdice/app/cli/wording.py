"""Messages name Python arguments. The command line respells them as its flags or config keys."""

import functools
import re
from collections.abc import Iterator

from jaxdice.app.cli.flags import POSITIONAL, flag_of, kinds_of, negation_of
from jaxdice.core.options import Field, fields_of
from jaxdice.core.text import plain
from jaxdice.files.options import MODEL_OPTIONS
from jaxdice.fitting.options import FitKeys, FitOptions

_ALWAYS = {
    "overwrite=True": "--overwrite",
    "out=": "--out",
    "inputs=": "--inputs",
    "cpu_devices=": "--cpu-devices",
    "column=": "--column",
    'details["pairs"]': "pairs.csv",
    'details["checks"]': "summary.json",
    "to_pandas()": "summary.json",
}


def respelt(message: str, command: str) -> str:
    spelling = _spelling(is_config=command == "run")
    longest_first = sorted(spelling, key=len, reverse=True)
    pattern = rf"(?<=[ (])({'|'.join(map(re.escape, longest_first))})(?:(?<=\")|(?![\w/]))"
    return re.sub(pattern, lambda match: spelling[match[0]], message)


@functools.cache
def _spelling(*, is_config: bool) -> dict[str, str]:
    sections = [
        ("", FitOptions),
        ("fit.", FitKeys),
        *(("model.", x) for x in MODEL_OPTIONS.values()),
    ]
    return _ALWAYS | {
        argument: section + key if is_config else flag
        for section, options in sections
        for name, field in fields_of(options).items()
        if name != POSITIONAL
        for argument, flag, key in _mentions(name, field)
    }


def _mentions(name: str, field: Field) -> Iterator[tuple[str, str, str]]:
    """Each way that a message may name the option: as an argument, as a flag, and as a key."""
    flag, kind = flag_of(name, field), kinds_of(field.type)[0]
    if field.option.negation:
        yield f"{name}={kind()}", negation_of(name), f"{name} = {kind()}".lower()
    if kind is bool:
        yield f"{name}=True", flag, f"{name} = true"
    elif name == "levels":  # a bare one is the argument of a term
        yield "levels=[...]", flag, name
    else:
        yield f"{name}=", f"{flag} {field.option.metavar}" if kind is dict else flag, name
        yield f'{name}="', f'{flag} "', f'{name} = "'
    for choice in field.option.choices:
        if choice[0].isalpha():  # it needs no quotes
            yield f'{name}="{choice}"', f"{flag} {choice}", f'{name} = "{choice}"'


def for_terminal(message: object, command: str) -> str:
    return respelt(plain(message), command)
