"""Run a config in a folder: new, resumed, or already finished."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import tomli_w

from jaxdice.core.errors import InputError, RefusalError
from jaxdice.core.sharding import on_first_host
from jaxdice.posterior.result import FORMAT_VERSION
from jaxdice.readers.decoding import PathLike
from jaxdice.runs.journal import Journal
from jaxdice.runs.progress import Display
from jaxdice.storage import workspace
from jaxdice.storage.atomic import write_bytes, write_json
from jaxdice.storage.checkpoints import DiskJournal
from jaxdice.storage.results import load_results, write_draws
from jaxdice.storage.workspace import CHECKPOINTS, RUNS, SUMMARY_FILE
from jaxdice.studies import report, variance, variance_config
from jaxdice.studies.bundled import find_config
from jaxdice.studies.config import expand_sweep, load_config, resolved
from jaxdice.studies.imported_code import describe_code
from jaxdice.studies.parts import build_subject
from jaxdice.studies.posterior_study import PosteriorJob
from jaxdice.studies.schema import Config, Imported, PosteriorStudy

Summary = dict[str, Any]
Job = Callable[[Journal, Path], Summary]


def run_config(
    path_or_name: PathLike,
    *,
    out: PathLike | None = None,
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Run a config as `jaxdice run` does, resuming it if it was stopped.

    It computes in JAX's current precision, where the command line uses float64.

    Args:
        path_or_name: a TOML file, or the name of a bundled config.
        out: the folder for the results; by default `results/` and the config's name.
        overrides: values by dotted key, or strings of the form "key=value".
        overwrite: discard the run that is in `out`.

    Returns:
        What summary.json holds. `load_posterior(out)` gives the draws of a posterior.

    Examples:
        >>> small = {"levels": [0.5], "num_trials": 100, "estimators": [{"name": "biased"}]}
        >>> summary = jaxdice.run_config("estimators", out="study", overrides=small)
        >>> summary["table"][0]["samples_per_trial"]
        100.0
    """
    path = find_config(path_or_name)
    config = load_config(path, overrides or ())
    with Display(progress) as display:
        folder = Path("results", path.stem) if out is None else Path(out)
        return Runner(path.parent, display).run(config, folder, overwrite=overwrite)


class Runner:
    def __init__(self, inputs: Path, display: Display) -> None:
        """`inputs` is the folder that paths in a config are relative to."""
        self.inputs, self.display, self.say = inputs, display, display.say

    def run(self, config: Config, folder: Path, *, overwrite: bool = False) -> Summary:
        # Inputs are read first, so that bad ones never cost the results that were to be replaced.
        runs = expand_sweep(config)
        job, data, code = self.prepare(runs[0][1], quietly=bool(config.sweep))
        if config.sweep:
            others = [self.prepare(run, quietly=True)[1:] for _, run in runs[1:]]
            data = [data, *(own for own, _ in others)]
            code += [entry for _, own in others for entry in own]
            job = lambda journal, folder: self._sweep(config, folder)  # noqa: E731
        settings = resolved(config)
        identity = {"config": settings | {"description": "", "max_memory_gb": None}, "data": data}
        with workspace.claim(folder, identity, overwrite=overwrite, code=code) as is_finished:
            if is_finished:
                self.say(
                    f"{folder} already holds this run, finished. Pass overwrite=True to redo it."
                )
            else:
                on_first_host(
                    lambda: write_bytes(folder / "config.toml", tomli_w.dumps(settings).encode())
                )
                try:
                    summary = job(
                        DiskJournal(config.seed, folder / CHECKPOINTS, self.display), folder
                    )
                except (InputError, RefusalError):
                    if not config.sweep:  # there is nothing to resume, and the next try will differ
                        on_first_host(lambda: workspace.clear(folder))
                    raise
                summary = {"format_version": FORMAT_VERSION, **summary}
                on_first_host(lambda: write_json(folder / SUMMARY_FILE, summary))
            on_first_host(lambda: workspace.drop_checkpoints(folder))
            return json.loads(on_first_host(lambda: json.dumps(load_results(folder)).encode()))

    def prepare(self, config: Config, *, quietly: bool = False) -> tuple[Job, Any, list[dict]]:
        """Read and check the inputs. Returns the work to do, a fingerprint of the data, and a
        description of any imported model's code."""
        if not isinstance(config, PosteriorStudy):
            methods = variance_config.build_methods(config, self.inputs)
            levels = variance_config.build_levels(config, self.inputs)

            def variances(journal: Journal, folder: Path) -> Summary:
                limits = (config.num_trials, config.max_memory_gb)
                study = variance.run_study(levels, methods, *limits, journal)
                summary: Summary = {"kind": "variance", "level_name": study.level_name}
                summary |= {"seconds": journal.elapsed, "table": study.table}
                on_first_host(lambda: report.draw_table(summary, folder))
                return summary

            return variances, None, []

        subject = build_subject(config, self.inputs)
        if not quietly:
            for line in (
                f"Read {subject.details['data']}.",
                *(f"warning: {n}" for n in subject.notes),
            ):
                self.say(line)
        job = PosteriorJob(config, subject, self.inputs)

        def posterior(journal: Journal, folder: Path) -> Summary:
            result = job.run(journal)
            journal.progress("saving", 0)
            on_first_host(lambda: write_draws(result, folder))
            on_first_host(lambda: report.draw_posterior(result, folder))
            return result.summary()

        code = [describe_code(job.problem)] if isinstance(config.model, Imported) else []
        return posterior, subject.fingerprint(), code

    def _sweep(self, config: Config, folder: Path) -> Summary:
        runs, rows, warnings, is_sound = expand_sweep(config), [], [], True
        extra: Summary = {}
        for number, (settings, run) in enumerate(runs, 1):
            name = f"{number:04d}"
            self.say(f"Run {number} of {len(runs)}: {json.dumps(settings, default=str)}")
            cells = {"run": name} | {key: _cell(value) for key, value in settings.items()}
            try:
                summary = self.run(run, folder / RUNS / name)
            except RefusalError as refusal:
                summary = {"table": [{}], "trustworthy": False, "warnings": [str(refusal)]}
            rows += [cells | row for row in _rows(summary)]
            warnings += [f"run {name}: {warning}" for warning in summary.get("warnings", ())]
            is_sound = is_sound and summary.get("trustworthy", True)
            extra |= {key: summary[key] for key in ("level_name",) if key in summary}
            if number % 20 == 0:
                jax.clear_caches()  # or programs for settings that are done would pile up
        summary = {"kind": "sweep", "swept": list(config.sweep), **extra, "table": rows}
        on_first_host(lambda: report.draw_table(summary, folder))
        return summary | {"trustworthy": is_sound, "warnings": warnings}


def _cell(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else json.dumps(value, default=str)


def _rows(summary: Summary) -> list[dict[str, Any]]:
    if "table" in summary:
        return summary["table"]
    details, rows = summary["details"], []
    for index, (name, values) in enumerate(summary["parameters"].items()):
        row = {"parameter": name, **values}
        if (exact := details.get("exact")) and values["mean"] is not None:
            error = (values["mean"] - exact["mean"][index]) / exact["sd"][index]
            row |= {"exact_mean": exact["mean"][index], "error_in_sds": error}
        rows.append(
            row
            | {
                "ess_per_second": (values["ess"] or 0) / details["sampling_seconds"],
                "log_evidence": (summary["log_evidence"] or {}).get("estimate"),
                "positive_fraction": summary["positive_fraction"],
                "trustworthy": summary["trustworthy"],
            }
        )
    return rows
