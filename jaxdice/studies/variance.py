"""The error and cost of estimators of 1/Z, over levels of a source of weights.

Trials run in blocks. A block is vmapped over levels and trials, and sharded over all devices.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from jaxdice.core.errors import InputError, RefusalError
from jaxdice.core.labels import in_order
from jaxdice.core.pytrees import PyTree, as_arrays, require_count, require_shape, take
from jaxdice.core.random_bits import key_words, single_key, subkey
from jaxdice.core.sharding import map_rows, row_seeds, seed_keys
from jaxdice.core.stopping import Stopping
from jaxdice.core.text import table
from jaxdice.draws.verdict import count_statuses, failed_estimates
from jaxdice.estimators.averages import Biased, biased
from jaxdice.estimators.base import Estimator, as_estimator, check_stopping
from jaxdice.estimators.taylor import Taylor
from jaxdice.models.repeated import on_one_index
from jaxdice.roulette.reciprocal import reciprocal_z
from jaxdice.roulette.source import FunctionSource, WeightSource, as_source
from jaxdice.runs.journal import Journal, Record
from jaxdice.runs.progress import Display
from jaxdice.runs.stages import VARIANCE_TRIALS
from jaxdice.studies.variance_table import figures, summarise_block

_ROWS = 8  # in one block, to share among devices
_TRIALS_IN_ROW = 125  # and ten times as many for a plain function, which is seldom costly
_PILOT_WEIGHTS = 10  # for the Taylor estimator's centre, in each row
_DOMINATED = "* A few trials dominate the variance, so it shows only an order of magnitude."


class Levels(NamedTuple):
    source: WeightSource
    params: PyTree  # with a first axis of levels
    log_z: np.ndarray | None
    name: str
    values: Sequence[float]


class Method(NamedTuple):
    estimator: Estimator
    stopping: Stopping
    batch_size: int


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """The result of `variance_study`.

    Attributes:
        table: a row for each estimator and level, as in summary.json.
        level_name: the key of a row's level.
    """

    table: list[dict[str, Any]]
    level_name: str = "level"

    def to_pandas(self) -> Any:
        """The table as a DataFrame."""
        import pandas

        return pandas.DataFrame(self.table)

    def plot(self) -> Any:
        """A matplotlib figure of the error, the efficiency and the signs, with their intervals."""
        from jaxdice.plots.studies import study_panels

        return study_panels(self.table, self.level_name)

    def __repr__(self) -> str:
        return describe_rows(self.table)


def variance_study(
    key: Key[Array, ""],
    sampler: WeightSource | Callable[[jax.Array, Any], jax.Array],
    params: PyTree,
    *,
    estimators: Mapping[str, Any],
    num_trials: int,
    batch_size: int,
    log_z: Float[ArrayLike, " levels"] | None = None,
    max_memory_gb: float | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure the bias, variance and cost of estimators of 1/Z at several levels.

    Args:
        sampler: a source of weights, as for `reciprocal_z`.
        params: with a leading axis of levels. If it is one vector, its values name the levels.
        estimators: by label, each an estimator or a pair (estimator, stopping law).
        num_trials: for each estimator and level.
        batch_size: samples averaged into each weight.
        log_z: at each level. Without it there is no bias, and errors are about the mean.

    Examples:
        >>> def lognormal(key, sigma):  # Z = 1
        ...     return sigma * jax.random.normal(key) - sigma**2 / 2
        >>> study = jaxdice.variance_study(
        ...     jax.random.key(0), lognormal, jnp.array([0.5, 1.0]), log_z=jnp.zeros(2),
        ...     estimators={"1/w": jaxdice.biased}, num_trials=4000, batch_size=4,
        ... )
        >>> [row["relative_bias_low"] > 0 for row in study.table]
        [True, True]
    """
    require_count("num_trials", num_trials, least=2)
    require_count("batch_size", batch_size)
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError('estimators must be a dict by label, as in {"RBBCE": jaxdice.rbbce}.')
    methods = {str(label): _method(entry, batch_size) for label, entry in estimators.items()}
    levels = _levels(sampler, params, log_z)
    high, low = map(int, key_words(single_key(key)))
    with Display(progress) as display:
        journal = Journal(high << 32 | low, display)
        return run_study(levels, methods, num_trials, max_memory_gb, journal)


def run_study(
    levels: Levels,
    methods: Mapping[str, Method],
    num_trials: int,
    max_memory_gb: float | None,
    journal: Journal,
) -> Study:
    most = _TRIALS_IN_ROW * (10 if isinstance(levels.source, FunctionSource) else 1)
    run = _row_runner(min(-(-num_trials // _ROWS), most), max_memory_gb)
    rows = []
    for number, (label, method) in enumerate(methods.items()):
        blocks = []
        done = 0
        while done < num_trials:
            journal.progress("trials", number * num_trials + done, len(methods) * num_trials)
            compute = functools.partial(_block, run, levels, method, num_trials - done)
            blocks.append(journal.step(VARIANCE_TRIALS, compute))
            done += int(blocks[-1]["totals"][0, 1])
        for index, value in enumerate(levels.values):
            log_z = None if levels.log_z is None else levels.log_z[index]
            found = figures(blocks, index, log_z, isinstance(method.estimator, Biased))
            rows.append({"estimator": label, levels.name: value, **found})
    return Study(rows, levels.name)


def describe_rows(rows: Sequence[Mapping[str, Any]]) -> str:
    """The table for a terminal, with each interval beside its figure."""
    hidden = ("run", "mean_times_z", "relative_se", "variance_tail_k", "few_trials_dominate")

    def cells(row: Mapping[str, Any]) -> dict[str, Any]:
        is_old = "relative_bias" not in row
        shown = {
            name: _with_interval(row, name)
            for name, value in row.items()
            if (is_old or name not in hidden) and value is not None
            if not name.endswith(("_low", "_high"))
        }
        return shown | {"": "*" if row.get("few_trials_dominate") else ""}

    lines = [line.rstrip() for line in table(list(map(cells, rows))).splitlines()]
    return "\n".join(lines + [_DOMINATED] * any(row.get("few_trials_dominate") for row in rows))


def _with_interval(row: Mapping[str, Any], name: str) -> Any:
    if row.get(f"{name}_low") is None or row.get(f"{name}_high") is None:
        return row[name]
    shape = ".4f" if name == "positive_fraction" else ".3g"
    value, low, high = (format(row[name + end], shape) for end in ("", "_low", "_high"))
    return f"{value} ({low}, {high})"


def _method(entry: Any, batch_size: int) -> Method:
    given, stopping = (
        entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, None)
    )
    estimator = given if isinstance(given, Taylor) else as_estimator(given)
    stopping = estimator.default_stopping() if stopping is None else stopping
    check_stopping(stopping)
    return Method(estimator, stopping, batch_size)


def _levels(sampler: Any, params: PyTree, log_z: Any) -> Levels:
    params, rows = on_one_index(params)
    log_z = in_order(log_z, rows, "log_z", "the levels of params")
    arrays = as_arrays(params)
    counts = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(arrays)}
    if len(counts) != 1 or 0 in counts:
        raise InputError(
            "Every array in params needs a leading axis of levels, of one length. For a single "
            "level, give that axis length 1."
        )
    count = counts.pop()
    if log_z is not None:
        log_z = np.asarray(log_z, float)
        require_shape("log_z", log_z, (count,), f"a vector with a value for each of {count} levels")
    is_vector = isinstance(arrays, jax.Array) and arrays.ndim == 1
    values = np.asarray(params).tolist() if is_vector else list(range(count))
    return Levels(as_source(sampler, take(arrays, 0))[0], arrays, log_z, "level", values)


def _block(
    run: Callable, levels: Levels, method: Method, remaining: int, rng: np.random.Generator
) -> Record:
    results = map_rows(run, (levels.source, levels.params, method), row_seeds(rng, _ROWS))
    sign, log_abs, status, cost = (
        np.moveaxis(values, 1, 0).reshape(values.shape[1], -1)[:, :remaining] for values in results
    )
    if failures := failed_estimates(count_statuses(status)):
        raise RefusalError(failures[0])
    return summarise_block(sign, log_abs, cost)


@functools.cache
def _row_runner(num_trials: int, max_memory_gb: float | None) -> Callable:
    def run(shared: tuple, seeds: jax.Array) -> tuple:
        source, params, (estimator, law, batch_size) = shared

        def at_level(key: jax.Array, theta: PyTree) -> tuple:
            options: dict = {"batch_size": batch_size, "max_memory_gb": max_memory_gb}
            draw: Callable = functools.partial(
                reciprocal_z, sampler=source, params=theta, **options
            )
            chosen = estimator
            pilot_cost = 0.0
            if isinstance(estimator, Taylor) and estimator.log_centre is None:
                pilot, _ = draw(subkey(key, 0), estimator=biased, num_trials=_PILOT_WEIGHTS)
                chosen = estimator.with_options(log_centre=estimator.centre(-pilot.log_abs))
                key = subkey(key, 1)
                pilot_cost = _PILOT_WEIGHTS * batch_size / num_trials
            estimates, info = draw(key, estimator=chosen, stopping=law, num_trials=num_trials)
            return (*estimates, info.status, info.num_samples + pilot_cost)

        numbers = np.arange(len(jax.tree.leaves(params)[0]))
        keys = subkey(seed_keys(seeds)[:, None], numbers)
        return jax.vmap(jax.vmap(at_level), (0, None))(keys, params)

    return run
