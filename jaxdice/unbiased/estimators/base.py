"""The form that every estimator takes.

Each one targets lim E[Y_i] = 1/Z by Russian roulette,

    S = Y_0 + sum_{i=1..N} (Y_i - Y_{i-1}) / Pr(N >= i),

and is written once, as a fold over its weights that may ask for further passes. The same fold
then reads from an array, here, or from a source in bounded memory, in `roulette`.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Key

from jaxdice.core.errors import InputError, suggestion
from jaxdice.core.pytrees import (
    PyTree,
    Scalar,
    as_float,
    forbid_gradient,
    require,
    require_pytree,
    require_shape,
    select,
)
from jaxdice.core.random_bits import single_key, subkey
from jaxdice.core.user_code import current, is_users_class, overridden
from jaxdice.unbiased import signed
from jaxdice.unbiased.signed import Signed
from jaxdice.unbiased.status import Status, weight_status
from jaxdice.unbiased.stopping import CutStopping, Stopping

GRADIENT_MESSAGE = (
    "The derivative of an estimate of Z or 1/Z is biased: it misses how the parameters move the "
    "samples. Differentiate jaxdice.log_z instead, or use jax.lax.stop_gradient."
)


Lookup = Callable[[jax.Array], jax.Array]  # from a position


class Trial(NamedTuple):
    """What one estimate is given besides its weights."""

    key: jax.Array
    n: jax.Array
    stopping: Stopping


class Estimator(abc.ABC):
    """An estimator of 1/Z, written as a fold over its weights.

    Call it as `estimator(key, log_weights, stopping, n=...)`, or pass it to `reciprocal_z`. A
    subclass is decorated with `@jaxdice.pytree`, and defines `default_stopping`, `begin`, `step`
    and `finish`. `step` sees log-weights relative to the first one, so the size of log Z costs no
    precision. It changes only `carry`; `memory` may be large, and changes only between passes.

    Examples:
        >>> keys = jax.random.split(jax.random.key(0), 2000)
        >>> log_weights = 0.3 * jax.random.normal(jax.random.key(1), (2000, 20)) - 0.045  # Z = 1
        >>> law = jaxdice.power_law(2.0)
        >>> estimates = jax.vmap(lambda k, w: jaxdice.rbbce(k, w, law, n="draw"))(keys, log_weights)
        >>> round(float(estimates.mean().value()), 1)
        1.0
    """

    takes_zero_weights: ClassVar[bool] = False  # or else one makes the estimate NaN

    def __call__(
        self,
        key: Key[Array, ""],
        log_weights: Float[ArrayLike, " weights"],
        stopping: Stopping,
        *,
        n: Scalar | Literal["draw"] | None = None,
        **options: Any,
    ) -> Signed:
        """One estimate of 1/Z. It is NaN if a weight that it uses is NaN, infinite or zero.

        Args:
            n: the stopping time. "draw" takes it from the key, with the law cut at the array's
                length; the bias is then that of the last term that the array allows. A number is
                an N that you drew from `stopping`, for a padded array. By default N is taken from
                the array's length, so that length must itself be a draw.
        """
        estimator = self.with_options(**options)
        key = single_key(key)
        log_weights = as_float(log_weights)
        require_shape("log_weights", log_weights, (None,), "a vector. Use jax.vmap for many trials")
        check_stopping(stopping)
        largest = estimator.largest_n(log_weights.size)
        if largest < 0 or log_weights.size == 0:
            raise InputError(
                f"{log_weights.size} weights do not cover the first term and any burn-in. Supply "
                "more."
            )
        log_weights = forbid_gradient(log_weights, GRADIENT_MESSAGE)
        if n is None:
            n = largest
            log_weights = _refuse_under_vmap(log_weights)
        elif isinstance(n, str) and n == "draw":
            n = jnp.minimum(stopping.sample(subkey(key, 0)), largest)
            key = subkey(key, 1)
            stopping = CutStopping(stopping, largest)
        wanted = f'"draw", or from 0 to {largest} for this array'
        require("n", n, lambda a: (a >= 0) & (a <= largest), wanted)
        require_shape("n", n, (), "one number. Use jax.vmap for several")
        with current((estimator, stopping), lambda pair: exercise_estimator(*pair)) as pair:
            estimator = forbid_gradient(pair[0], GRADIENT_MESSAGE)
            trial = Trial(key, jnp.asarray(n, jnp.int32), pair[1])
            return _estimate_from_array(estimator, trial, log_weights)

    def with_options(self, **options: Any) -> Self:
        """The same estimator with other options, such as `fce.with_options(burn_in=3)`."""
        require_pytree(self)
        this: Any = self
        valid = [field.name for field in dataclasses.fields(this)]
        for name in options.keys() - valid:
            raise InputError(f"This estimator has no option {name!r}. {suggestion(name, valid)}")
        changed = dataclasses.replace(this, **options)
        changed.check_options()
        return changed

    def on_array(self, trial: Trial, log_weights: jax.Array) -> Signed:
        return _fold_array(self, trial, log_weights)

    def shortcut(self, trial: Trial, log_weight_at: Lookup) -> tuple[Signed, jax.Array] | None:
        """A faster way to the fold's estimate, and whether it served. All weights are at hand."""
        return None

    def check_options(self) -> None:  # noqa: B027
        """Raise `InputError` if an option is unusable."""

    @abc.abstractmethod
    def default_stopping(self) -> Stopping:
        """The law of N that suits this estimator."""

    def num_weights(self, n: jax.Array) -> jax.Array:
        """How many weights a trial with this N reads."""
        return n + 1

    def largest_n(self, num_weights: int) -> int:
        """The largest N that this many weights serve."""
        return num_weights - 1

    def num_rotations(self) -> int:
        """At most this many cyclic shifts of the weights are averaged."""
        return 1

    def lookahead(self, position: jax.Array, remaining: jax.Array) -> jax.Array:
        """How many of the remaining weights are worth drawing now."""
        return remaining

    def log_origin(self, first_log_weight: jax.Array) -> jax.Array:
        """What `step`'s log-weights are relative to."""
        return first_log_weight

    @abc.abstractmethod
    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[PyTree, PyTree]:
        """The first `memory` and `carry`."""

    @abc.abstractmethod
    def step(
        self, trial: Trial, memory: Any, carry: Any, index: jax.Array, log_weight: jax.Array
    ) -> tuple[PyTree, Scalar]:
        """The next `carry`, and whether this pass wants another weight."""

    def end_pass(self, trial: Trial, memory: Any, carry: Any) -> tuple[PyTree, PyTree, Scalar]:
        """The next `memory` and `carry`, and whether to read the weights again."""
        return memory, carry, False

    @abc.abstractmethod
    def finish(self, trial: Trial, memory: Any, carry: Any) -> Signed:
        """The estimate, on the scale of the weights that `step` saw."""


class Reading(NamedTuple):
    """The part of a fold that changes with every weight."""

    carry: PyTree
    cursor: jax.Array
    wants_more: jax.Array
    reference: jax.Array
    status: jax.Array
    num_read: jax.Array


class Fold(NamedTuple):
    """An estimate in progress."""

    memory: PyTree
    reading: Reading
    rotation: jax.Array
    total: Signed  # over the finished rotations, times the weight `origin`
    origin: jax.Array
    done: jax.Array


def start_fold(estimator: Estimator, dtype: jnp.dtype, max_records: int) -> Fold:
    memory, carry = estimator.begin(dtype, max_records)
    none = jnp.int32(0)
    level = jnp.zeros((), dtype)
    reading = Reading(carry, none, jnp.bool_(True), level, none, none)
    return Fold(memory, reading, none, signed.zero(dtype), level, jnp.bool_(False))


def next_position(estimator: Estimator, trial: Trial, fold: Fold) -> jax.Array:
    """Which of the trial's weights the fold needs now."""
    count = estimator.num_weights(trial.n)
    shifted = fold.reading.cursor + fold.rotation
    return jnp.where(shifted >= count, shifted - count, shifted)


def read_weight(estimator: Estimator, trial: Trial, fold: Fold, log_weight: jax.Array) -> Reading:
    old = fold.reading
    reference = jnp.where(old.cursor == 0, estimator.log_origin(log_weight), old.reference)
    carry, wanted = estimator.step(
        trial, fold.memory, old.carry, old.cursor, log_weight - reference
    )
    status = jnp.maximum(old.status, _status_of(estimator, log_weight))
    wants_more = wanted & (old.cursor + 1 < estimator.num_weights(trial.n)) & (status == 0)
    num_read = jnp.maximum(old.num_read, old.cursor + 1)
    return Reading(_like(old.carry, carry), old.cursor + 1, wants_more, reference, status, num_read)


def _status_of(estimator: Estimator, log_weight: jax.Array) -> jax.Array:
    if estimator.takes_zero_weights:
        log_weight = jnp.where(log_weight == -jnp.inf, 0, log_weight)
    return weight_status(log_weight)


def close_pass(estimator: Estimator, trial: Trial, fold: Fold, fresh: Fold) -> Fold:
    """Move on to the next pass, the next rotation, or the end."""
    reading = fold.reading._replace(cursor=jnp.int32(0), wants_more=jnp.bool_(True))
    memory, carry, again = estimator.end_pass(trial, fold.memory, reading.carry)
    next_pass = fold._replace(memory=memory, reading=reading._replace(carry=carry))

    origin = jnp.where(fold.rotation == 0, reading.reference, fold.origin)
    estimate = estimator.finish(trial, memory, carry)
    next_rotation = Fold(
        fresh.memory,
        reading._replace(carry=fresh.reading.carry),
        fold.rotation + 1,
        signed.add(fold.total, signed.scale(estimate, origin - reading.reference)),
        origin,
        fold.rotation + 1 >= jnp.minimum(estimator.num_weights(trial.n), estimator.num_rotations()),
    )
    moved = _like(fold, select(again, next_pass, next_rotation))
    return moved._replace(done=moved.done | (reading.status != 0))


def concluded_if(condition: jax.Array, fold: Fold, estimate: Signed, count: jax.Array) -> Fold:
    """A fresh fold, as if it had read `count` weights and reached this estimate."""
    return fold._replace(
        reading=fold.reading._replace(num_read=jnp.where(condition, count, fold.reading.num_read)),
        rotation=fold.rotation + condition,
        total=_like(fold.total, select(condition, estimate, fold.total)),
        done=fold.done | condition,
    )


def conclude(fold: Fold) -> tuple[Signed, jax.Array]:
    """The estimate and its status."""
    dtype = fold.origin.dtype
    mean = signed.scale(fold.total, -jnp.log(fold.rotation.astype(dtype)))
    overran = (fold.reading.status == 0) & jnp.isnan(mean.log_abs)
    status = jnp.where(overran, Status.TOO_LONG.value, fold.reading.status)
    return signed.fail_where(status != 0, signed.scale(mean, -fold.origin)), status


def log_excess(trial: Trial, k: jax.Array) -> jax.Array:
    """log(1 / Pr(N >= k) - 1).

    S = Y_N + sum (Y_i - Y_{i-1}) (1 / Pr(N >= i) - 1) is the usual sum rearranged, so that a
    huge Y_0 is not first added and then taken away.
    """
    return signed.expm1(-trial.stopping.log_survival(k)).log_abs


def as_estimator(estimator: Estimator | Callable[..., Signed]) -> Estimator:
    if isinstance(estimator, functools.partial) and not estimator.args:
        return as_estimator(estimator.func).with_options(**estimator.keywords)
    if not isinstance(estimator, Estimator):
        raise InputError(
            f"estimator must be an Estimator, such as jaxdice.rbbce, but it is {estimator!r}. "
            "Set options with jaxdice.fce.with_options(burn_in=3) or functools.partial."
        )
    return estimator.with_options()


def exercise_estimator(estimator: Estimator, stopping: Stopping) -> list:
    """Calls of all the code that a user wrote, for `user_code.current`."""
    weights = jnp.zeros(2)
    found: list = [stopping.log_survival(weights[0])]
    if not is_users_class(type(estimator)):
        return found
    n = jnp.ones((), jnp.int32)
    trial = Trial(jax.random.key(0), n, stopping)
    held = (trial, *estimator.begin(weights.dtype, len(weights)))
    calls = {"step": (*held, n, weights[0]), "end_pass": held, "finish": held}
    calls |= {"num_weights": (n,), "num_rotations": (), "lookahead": (n, n)}
    calls |= {"log_origin": (weights[0],), "on_array": (trial, weights)}
    calls |= {"shortcut": (trial, weights.__getitem__)}
    return [found, held, estimator.takes_zero_weights, overridden(estimator, **calls)]


def check_stopping(stopping: object) -> None:
    if not isinstance(stopping, Stopping):
        raise InputError(
            f"stopping must be a stopping law, but it is {stopping!r}. Make one with "
            "jaxdice.power_law, jaxdice.geometric or jaxdice.custom_stopping."
        )


@jax.custom_batching.custom_vmap
def _refuse_under_vmap(log_weights: jax.Array) -> jax.Array:
    return log_weights


@_refuse_under_vmap.def_vmap
def _refuse(size: int, is_batched: list[bool], log_weights: jax.Array) -> NoReturn:
    raise InputError(
        "Under vmap every array has the same length, so N would not be random and the estimates "
        'would be biased. Pass n="draw", or the N that you drew for each trial.'
    )


def _like(template: PyTree, tree: PyTree) -> Any:
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), template, tree)


@jax.jit
def _estimate_from_array(estimator: Estimator, trial: Trial, log_weights: jax.Array) -> Signed:
    count = estimator.num_weights(trial.n)
    size = log_weights.size
    usable = jnp.all((_status_of(estimator, log_weights) == 0) | (jnp.arange(size) >= count))
    estimate = estimator.on_array(trial, log_weights)
    return signed.fail_where(~usable | (count > size) | (trial.n < 0), estimate)


def _fold_array(estimator: Estimator, trial: Trial, log_weights: jax.Array) -> Signed:
    size = log_weights.size
    fresh = start_fold(estimator, log_weights.dtype, max_records=size)
    count = estimator.num_weights(trial.n)

    def scan_pass(fold: Fold) -> Fold:
        ordered = log_weights
        if estimator.num_rotations() > 1:
            ordered = log_weights[(jnp.arange(size) + fold.rotation) % count]

        def visit(reading: Reading, log_weight: jax.Array) -> tuple[Reading, None]:
            moved = read_weight(estimator, trial, fold._replace(reading=reading), log_weight)
            return select(reading.wants_more, moved, reading), None

        reading, _ = jax.lax.scan(visit, fold.reading, ordered)
        return close_pass(estimator, trial, fold._replace(reading=reading), fresh)

    return conclude(jax.lax.while_loop(lambda fold: ~fold.done, scan_pass, fresh))[0]
