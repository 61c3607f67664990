"""`jaxdice run` and `jaxdice fit`. A fit is a config that the flags spell out."""

import argparse
import functools
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxdice.cli.progress import Display, ShownJournal
from jaxdice.core.errors import InputError, shown
from jaxdice.core.text import plain, table
from jaxdice.fitting.identification import check_identified
from jaxdice.fitting.problem import fingerprint
from jaxdice.studies import report
from jaxdice.studies.bundled import bundled_configs
from jaxdice.studies.config import load_config, resolved, validate
from jaxdice.studies.parts import build_subject
from jaxdice.studies.runner import Runner
from jaxdice.studies.schema import Config, PosteriorStudy

_PRIOR_FIELDS = {"normal": ("mean", "sd"), "uniform": ("low", "high")}


def run(arguments: argparse.Namespace) -> bool:
    """Like every command, it returns whether its result can be trusted."""
    path, bundled = Path(arguments.config), bundled_configs()
    if not path.is_file() and arguments.config in bundled:
        path = bundled[arguments.config]
    elif not path.exists():
        raise InputError(
            f"There is no file {path}. Bundled configs run by name: {', '.join(bundled)}."
        )
    config = load_config(path, arguments.set)
    return _execute(config, path.parent, Path("results", path.stem), arguments)


def fit(arguments: argparse.Namespace) -> bool:
    model = {"kind": arguments.model, "data": _absolute(arguments.data), "format": arguments.format}
    if arguments.model == "ergm":
        model |= {
            name: getattr(arguments, name)
            for name in ("formula", "directed", "header", "single_base")
        }
        model["nodes"] = arguments.nodes and _absolute(arguments.nodes)
        model["tie_covariates"] = dict(map(_named_file, arguments.edgecov))
    limits = {name: getattr(arguments, name) for name in ("ess", "max_seconds")}
    config = validate(
        {
            "seed": arguments.seed or 0,
            "method": arguments.method,
            "model": model,
            "prior": parse_prior(arguments.prior),
            "fit": {name: value for name, value in limits.items() if value is not None},
        }
    )
    if arguments.check and isinstance(config, PosteriorStudy):
        _show_what_was_read(config)
        return True
    tag = fingerprint(json.dumps(resolved(config)).encode())[:6]
    return _execute(
        config, Path(), Path("results", f"{Path(arguments.data).stem}-{tag}"), arguments
    )


def parse_prior(text: str) -> dict[str, Any]:
    match = re.fullmatch(r"\s*(normal|uniform)\s*\((.*)\)\s*", text.lower())
    try:
        numbers = re.sub(r"(?<!\d)\.(?=\d)", "0.", match[2]) if match else ""
        values = json.loads(f"[{numbers}]")
    except (ValueError, RecursionError):
        values = []
    if not match or len(values) != 2:
        raise InputError(
            f'--prior is {shown(text)}. Write "normal(MEAN, SD)" or "uniform(LOW, HIGH)", where '
            "each is a number or a list such as [-2.5, -1]."
        )
    return {"kind": match[1], **dict(zip(_PRIOR_FIELDS[match[1]], values, strict=True))}


def _execute(config: Config, inputs: Path, default: Path, arguments: argparse.Namespace) -> bool:
    display, folder = Display(quiet=arguments.quiet), arguments.out or default
    runner = Runner(inputs, functools.partial(ShownJournal, display), display.say)
    try:
        summary = runner.run(config, folder, overwrite=arguments.overwrite)
    finally:
        display.close()
    if display.is_first_host:
        print(f"\n{report.describe(folder)}\n\nSaved in {plain(folder)}")
    return summary.get("trustworthy", True)


def _show_what_was_read(config: PosteriorStudy) -> None:
    subject = build_subject(config, Path())
    model: Any = subject.model
    state = model.as_state(subject.data)
    print(f"Read {subject.description}.")
    for note in (*subject.notes, *check_identified(model, np.asarray(state))):
        print(f"warning: {plain(note)}")
    values = zip(model.parameter_names(), model.statistics(state).tolist(), strict=True)
    print(table([{"statistic": name, "observed": f"{value:.7g}"} for name, value in values]))


def _absolute(path: str) -> str:
    """So that the saved config works from anywhere."""
    return str(Path(path).absolute())


def _named_file(entry: str) -> tuple[str, str]:
    name, equals, file = entry.partition("=")
    if not (name and equals and file):
        raise InputError(f"--edgecov takes NAME=FILE, but got {shown(entry)}.")
    return name, _absolute(file)
