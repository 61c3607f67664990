"""The estimators whose trials can be long, as folds that take a block of weights at a step.

On an accelerator a step costs the same for one weight as for thousands. Here `step` gets vectors of
indices and log-weights, which end in -inf where the block is not full.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxdice.core.pytrees import Scalar, full_precision, pytree, select
from jaxdice.unbiased import signed
from jaxdice.unbiased.estimators.averages import (
    SWAMPING_GAP,
    Halves,
    Iae,
    LogMean,
    Lyne,
    Multilevel,
    Telescope,
)
from jaxdice.unbiased.estimators.base import Estimator, Fold, Reading, Trial, log_excess
from jaxdice.unbiased.estimators.rbbce import Rbbce
from jaxdice.unbiased.signed import Signed
from jaxdice.unbiased.status import weight_status
from jaxdice.unbiased.stopping import LONGEST


def in_blocks(estimator: Estimator) -> Estimator | None:
    """The same estimator, if it has such a form. A subclass has none, since its step may differ."""
    kinds = {Rbbce: BlockRbbce, Iae: BlockIae, Lyne: BlockLyne, Multilevel: BlockMultilevel}
    kind = kinds.get(type(estimator))
    return None if kind is None else kind(**vars(estimator))


def read_block(
    estimator: Estimator, trial: Trial, fold: Fold, log_weights: jax.Array, count: jax.Array
) -> Reading:
    """As `read_weight`, of the first `count` of these weights."""
    old = fold.reading
    places = jnp.arange(len(log_weights), dtype=jnp.int32)
    reference = jnp.where(old.cursor == 0, log_weights[0], old.reference)
    relative = jnp.where(places < count, log_weights - reference, -jnp.inf)
    carry, _ = estimator.step(trial, fold.memory, old.carry, old.cursor + places, relative)
    carry = jax.tree.map(lambda old, new: new.astype(old.dtype), old.carry, carry)
    status = jnp.maximum(old.status, jnp.where(places < count, weight_status(log_weights), 0).max())
    cursor = old.cursor + count
    wants_more = (cursor < estimator.num_weights(trial.n)) & (status == 0)
    return Reading(carry, cursor, wants_more, reference, status, jnp.maximum(old.num_read, cursor))


class Epochs(NamedTuple):
    log_u: jax.Array  # for each record k
    positions: jax.Array
    num_records: jax.Array
    rejections: jax.Array  # [k, m]: -log R_km, times u_k / u_m, which keeps it in range
    num_blocks: jax.Array


@pytree
class BlockRbbce(Rbbce):
    """Epoch m is record u_m with the weights up to the next record, and Y is constant in it.

    A chain at u_k rejects all of epoch m with probability R_km = prod (1 - v / u_k), and reaches
    it with S_km = R_k,m+1 ... R_k,k-1. So Algorithm 2 needs only these products:

        Y_k = sum_m S_km (1 - R_km) Y_m + S_k0 R_k0 / u_k.

    The drop D_k = Y_{k-1} - Y_k is divided by a small probability, so it has its own equation:

        D_k = S_k0 R_k0 (Y_{k-1} - 1 / u_k) - sum_{m < k-1} S_km (1 - R_k0 ... R_km) D_{m+1}.

    A first pass finds the records. If it took several blocks, a second takes the products.
    """

    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[jax.Array, Epochs]:  # type: ignore[override]
        log_u = jnp.full(max_records, -jnp.inf, dtype)
        positions = jnp.full(max_records, LONGEST, jnp.int32)
        none = jnp.int32(0)
        rejections = jnp.zeros((max_records, max_records), dtype)
        return jnp.bool_(False), Epochs(log_u, positions, none, rejections, none)

    def shortcut(self, trial: Trial, log_weight_at: object) -> None:
        return None

    @full_precision
    def step(  # type: ignore[override]
        self,
        trial: Trial,
        memory: jax.Array,
        carry: Epochs,
        index: jax.Array,
        log_weight: jax.Array,
    ) -> tuple[Epochs, bool]:
        highest = jax.lax.cummax(jnp.append(carry.log_u.max(), log_weight[:-1]))
        is_record = log_weight > highest
        passed = carry.num_records + jnp.cumsum(is_record, dtype=jnp.int32)
        sets = is_record & (passed - 1 == jnp.arange(len(carry.log_u))[:, None])
        log_u = jnp.maximum(carry.log_u, jnp.where(sets, log_weight, -jnp.inf).max(axis=1))
        positions = jnp.minimum(carry.positions, jnp.where(sets, index, LONGEST).min(axis=1))

        ends = jnp.append(positions[1:], LONGEST)
        gaps = log_weight - log_u[:, None]
        is_in_epoch = (index >= positions[:, None]) & (index < ends[:, None])
        shares = jnp.where(is_in_epoch, jnp.exp(gaps), 0)
        rejections = carry.rejections + _log_rejection_over_ratio(gaps) @ shares.T
        return Epochs(log_u, positions, passed[-1], rejections, carry.num_blocks + 1), True

    def end_pass(  # type: ignore[override]
        self, trial: Trial, memory: jax.Array, carry: Epochs
    ) -> tuple[jax.Array, Epochs, jax.Array]:
        again = ~memory & (carry.num_blocks > 1)
        rejections = jnp.where(again, 0, carry.rejections)
        return jnp.bool_(True), carry._replace(rejections=rejections), again

    @full_precision
    def finish(self, trial: Trial, memory: jax.Array, carry: Epochs) -> Signed:  # type: ignore[override]
        slots = np.arange(len(carry.log_u))
        log_u = jnp.where(slots < carry.num_records, carry.log_u, carry.log_u.max())
        is_earlier = slots < slots[:, None]
        ratios = jnp.tril(jnp.exp(jnp.minimum(log_u - log_u[:, None], 0)))  # [k, m]: u_m / u_k
        scaled = jnp.where(is_earlier, carry.rejections, 0)
        from_here = jax.lax.cumsum(scaled * ratios, axis=1, reverse=True)
        passes_all = jnp.exp(-from_here[:, 0])
        reaches = jnp.exp(-jnp.pad(from_here[:, 1:], [(0, 0), (0, 1)]))

        def accepts(scaled: jax.Array) -> jax.Array:
            """S (1 - R) u_k / u_m."""
            small = jnp.maximum(scaled * ratios, 1e-20)
            return reaches * scaled * -jnp.expm1(-small) / small

        g = _solve(accepts(scaled), passes_all)  # u_k Y_k
        steps = jnp.diagonal(ratios, -1)
        earlier = steps[:, None] * accepts(scaled @ ratios.T)[1:, :-1]
        drops = _solve(-jnp.tril(earlier, -1), passes_all[1:] * (g[:-1] - steps))  # u_{k-1} D_k
        terms = jnp.log(jnp.maximum(drops, 0)) - log_u[:-1]
        terms += log_excess(trial, carry.positions[1:]).astype(terms.dtype)
        correction = logsumexp(jnp.where(slots[1:] < carry.num_records, terms, -jnp.inf))
        last = signed.positive(jnp.log(g[carry.num_records - 1]) - log_u.max())
        estimate = signed.add(last, Signed(-last.sign, correction))
        return signed.fail_where(carry.num_records > len(slots), estimate)


def _log_rejection_over_ratio(gaps: jax.Array) -> jax.Array:
    """-log(1 - x) / x, for x = exp(gaps) below 1, and otherwise 0."""
    x = jnp.exp(jnp.maximum(gaps, -40))
    return jnp.where(gaps < 0, -jnp.where(x > 0.5, signed.log1mexp(gaps), jnp.log1p(-x)) / x, 0)


def _solve(lower: jax.Array, constants: jax.Array) -> jax.Array:
    """x = lower @ x + constants, for a strictly lower triangle."""
    slots = jnp.arange(len(constants))

    def substitute(x: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        slot, coefficients, constant = row
        return jnp.where(slots == slot, (coefficients * x).sum() + constant, x), None

    return jax.lax.scan(substitute, jnp.zeros_like(constants), (slots, lower, constants))[0]


def _merged(first: tuple, second: tuple) -> tuple:
    """The count and log mean of two sets, as a small change to the larger set's."""
    (many, mean), (few, other) = select(first[0] >= second[0], (first, second), (second, first))
    gap = other - mean
    share = few / (many + few)
    change = jnp.where(gap > SWAMPING_GAP, gap + jnp.log(share), jnp.log1p(jnp.expm1(gap) * share))
    return many + few, mean + change


@pytree
class BlockIae(Iae):
    def step(
        self, trial: Trial, memory: None, carry: Telescope, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Telescope, bool]:
        is_read = log_weight > -jnp.inf
        log_weight = jnp.where(is_read, log_weight - carry.mean.value, 0)
        counts = jnp.append(index[0].astype(log_weight.dtype), jnp.ones_like(log_weight))
        # Means are taken from the last block's, so that their rounding does not add up.
        _, shifts = jax.lax.associative_scan(
            _merged, (counts, jnp.append(carry.mean.lost, log_weight))
        )
        _, steps = LogMean(shifts[:-1], carry.mean.lost).include(log_weight, index + 1)
        means = carry.mean.value + shifts
        completes, term = self.term_at(index)
        completes &= is_read
        changes = self.since_last_term(carry.change, steps, completes)
        differences = signed.scale(signed.expm1(-changes), changes - means[1:])
        terms = signed.scale(differences, log_excess(trial, term))
        log_abs, sign = logsumexp(
            jnp.where(completes, terms.log_abs, -jnp.inf), b=terms.sign, return_sign=True
        )
        last = is_read.sum() - 1
        mean = LogMean(means[last + 1], shifts[last + 1] - (means[last + 1] - carry.mean.value))
        change = jnp.where(completes[last], 0, changes[last])
        return Telescope(mean, change, signed.add(carry.correction, Signed(sign, log_abs))), True

    def since_last_term(self, owed: jax.Array, steps: jax.Array, completes: jax.Array) -> jax.Array:
        """The change in the log mean, at each weight."""
        return steps


@pytree
class BlockLyne(Lyne, BlockIae):
    def since_last_term(self, owed: jax.Array, steps: jax.Array, completes: jax.Array) -> jax.Array:
        def add(first: tuple, second: tuple) -> tuple:
            return jnp.where(second[1], 0, first[0]) + second[0], first[1] | second[1]

        begins = jnp.append(False, completes[:-1])
        return jax.lax.associative_scan(add, (steps.at[0].add(owed), begins))[0]


@pytree
class BlockMultilevel(Multilevel):
    def step(
        self, trial: Trial, memory: None, carry: Halves, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Halves, bool]:
        def include(mean: LogMean, before: jax.Array, values: jax.Array, wanted: Scalar) -> LogMean:
            is_counted = (log_weight > -jnp.inf) & wanted
            count = is_counted.sum().astype(values.dtype)
            values = jnp.where(is_counted, values, -jnp.inf)
            block = values.max() + jnp.log(jnp.exp(values - values.max()).sum() / count)
            _, both = _merged((before.astype(count.dtype), mean.value), (count, block))
            value = jnp.where(count == 0, mean.value, jnp.where(before <= 0, block, both))
            return mean._replace(value=value)

        half = self.num_weights(trial.n) // 2
        return Halves(
            include(carry.first, index[0], log_weight, index < half),
            include(carry.second, index[0] - half, log_weight, index >= half),
            include(carry.reciprocals, index[0], -log_weight, True),
        ), True
