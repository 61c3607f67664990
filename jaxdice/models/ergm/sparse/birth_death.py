"""A birth-death chain for sparse networks.

A death removes a random tie. A birth adds one: from the model's dyad-independent part, by closing a
random two-path of any orientation, or by returning a random arc. Both are accepted by the
Metropolis-Hastings rule. The chain is lifted (Turitsyn, Chertkov & Vucelja 2011): it goes on with
births, or with deaths, until one is rejected, which cuts its autocorrelation time by a third.

A birth that finds no room is never rejected. The walker stops and says so, and the host replays
the same random numbers with more room.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from jaxdice.annealing.chain import Chain
from jaxdice.annealing.runner import WALKERS
from jaxdice.core.pytrees import at, pytree, repeat, static, take
from jaxdice.core.random_bits import Words, key_words, threefry
from jaxdice.core.scalar_loops import as_one_kernel, has_fast_scalar_loops
from jaxdice.models.ergm.freedom import Freedom
from jaxdice.models.ergm.sparse import graph as sparse_graph
from jaxdice.models.ergm.sparse.dyad import SparseDyad
from jaxdice.models.ergm.sparse.graph import Edit, Graph, Layout, ends_of, has_member, member
from jaxdice.models.ergm.statistics import Statistics
from jaxdice.models.ergm.terms.term import Term

# Of births, in eighths: from the dyad-independent part, closing a two-path, returning an arc.
_EIGHTHS = {"undirected": (4, 4, 0), "directed": (3, 3, 2), "two-mode": (8, 0, 0)}
_EVEN_SHARE = 0.05  # of the first kind, so that every dyad is tried at any theta
_CPU_LANES = 16


class Walker(NamedTuple):
    graph: Graph
    statistics: Any  # raw
    lost: Any  # to their rounding, which Kahan's summation gives back
    is_stopped: Any


class Births(NamedTuple):
    """A pair of classes is drawn by whole-number counts, so its probability is known exactly."""

    cumulative: Any  # (classes * classes,)
    probability: Any  # of one dyad of each pair
    nodes: Any  # in order of class
    firsts: Any  # where each class begins in `nodes`
    sizes: Any


def births_for(statistics: Statistics, columns: np.ndarray) -> Births:
    sizes = np.bincount(statistics.class_of_node)
    pairs = np.outer(sizes, sizes)
    useful = pairs * (statistics.dyads > 0)
    expected = useful * expit(statistics.features @ columns) + 1e-300
    shares = (1 - _EVEN_SHARE) * expected / expected.sum() + _EVEN_SHARE * useful / useful.sum()
    counts = np.floor(shares * (2**31 - 1 - pairs.size)).astype(np.int64) + 1
    probability = counts / 2**31 / pairs
    probability = probability if statistics.directed else probability + probability.T
    classes = (np.argsort(statistics.class_of_node), np.cumsum(sizes) - sizes, sizes)
    nodes, firsts, lengths = (array.astype(np.int32) for array in classes)
    cumulative = np.cumsum(counts).astype(np.int32)
    return Births(cumulative, probability.ravel().astype(np.float32), nodes, firsts, lengths)


class _Move(NamedTuple):
    edit: Edit
    change: jax.Array
    is_dying: jax.Array  # the kind of the next proposal
    is_stopped: jax.Array


@pytree
class BirthDeath(Chain):
    """Its parameters are the coefficients of the raw statistics."""

    layout: Layout
    births: Births
    class_of_node: jax.Array
    features: jax.Array  # (classes * classes, columns)
    freedom: Freedom | None
    kind: str = static()  # of network
    terms: tuple[Term, ...] = static()
    proposals: int = static()  # in a sweep
    is_scalar: bool = static()  # one walker at a time; otherwise many in step, as on a GPU

    def lanes(self) -> int:
        return 1 if self.is_scalar else _CPU_LANES if jax.default_backend() == "cpu" else WALKERS

    def summarise(self, walkers: Walker) -> jax.Array:
        return walkers.statistics

    def sweep(self, keys: jax.Array, walkers: Walker, parameters: jax.Array) -> Walker:
        lanes = (key_words(keys), walkers, parameters.astype(jnp.float32))
        if self.is_scalar:
            return repeat(as_one_kernel(BirthDeath._sweep, self, *take(lanes, 0)), 1)
        return jax.vmap(self._sweep)(*lanes)

    def change(self, dyad: SparseDyad) -> jax.Array:
        """In the raw statistics, when the dyad gains its tie."""
        terms = [term.change(dyad).astype(jnp.float32)[None] for term in self.terms]
        return jnp.concatenate([at(self.features, self._pair(*dyad.ends)), *terms])

    def _sweep(self, key: Words, walker: Walker, coefficients: jax.Array) -> Walker:
        numbers = self._random_numbers(key)

        def stay(graph: Graph, is_dying: jax.Array, is_stopped: Any) -> _Move:
            edit = sparse_graph.no_edit(self.layout, graph)
            return _Move(edit, jnp.zeros_like(coefficients), is_dying, jnp.bool_(is_stopped))

        def decide(graph: Graph, is_dying: jax.Array, step: jax.Array) -> _Move:
            own = [at(column, step) for column in numbers]
            tail, head, slot, is_possible = self._propose(graph, is_dying, *own[:4])

            def weigh() -> tuple[jax.Array, jax.Array]:
                dyad = SparseDyad(self.layout, graph, tail, head, is_dying.astype(jnp.int32))
                odds_of_return = self._birth_over_death(dyad, graph.size - is_dying)
                change = self.change(dyad)
                log_ratio = (coefficients * change).sum() - jnp.log(odds_of_return)
                return own[4] < jnp.where(is_dying, -log_ratio, log_ratio), change

            is_accepted, change = jax.lax.cond(
                is_possible, weigh, lambda: (jnp.bool_(False), jnp.zeros_like(coefficients))
            )
            fits = is_dying | sparse_graph.has_room(self.layout, graph, tail, head)

            def accept() -> _Move:
                edit = sparse_graph.toggling(self.layout, graph, tail, head, slot, is_dying)
                return _Move(edit, jnp.where(is_dying, -change, change), is_dying, jnp.bool_(False))

            return jax.lax.cond(
                is_accepted & fits, accept, lambda: stay(graph, ~is_dying, is_accepted)
            )

        # A step first writes the last step's edit, and reads only inside `cond`. Otherwise XLA
        # copies the arrays at every step.
        def advance(step: jax.Array, carry: tuple) -> tuple:
            graph, last, gained = sparse_graph.edited(carry[0], carry[1].edit), *carry[1:]
            move = jax.lax.cond(
                last.is_stopped,
                lambda: stay(graph, last.is_dying, True),
                lambda: decide(graph, last.is_dying, step),
            )
            return graph, move, gained + move.change

        first = stay(walker.graph, threefry(key, 0, 3)[0] & 1 == 0, walker.is_stopped)
        start = (walker.graph, first, jnp.zeros_like(coefficients))
        graph, last, gained = sparse_graph.loop(jnp.int32(self.proposals), advance, start)
        owed = gained + walker.lost
        statistics = walker.statistics + owed
        lost = owed - (statistics - walker.statistics)
        return Walker(sparse_graph.edited(graph, last.edit), statistics, lost, last.is_stopped)

    def _random_numbers(self, key: Words) -> tuple[jax.Array, ...]:
        """For every step: two words for choices, four bits for the kind of birth, a dyad from the
        dyad-independent part, and the log of a uniform with 28 bits."""
        births = self.births
        steps = jnp.arange(self.proposals)
        (first, second), (third, fourth) = (threefry(key, steps, purpose) for purpose in (0, 1))
        number = (third >> 1).astype(jnp.int32)
        pair = jnp.searchsorted(births.cumulative, number, side="right", method="scan_unrolled")
        classes = jnp.divmod(jnp.minimum(pair, len(births.cumulative) - 1), len(births.sizes))
        tails, heads = (
            births.nodes[births.firsts[own] + _below(word, births.sizes[own])]
            for own, word in zip(classes, (first, second), strict=True)
        )
        # The few numbers past the last pair give a self-loop, which is never accepted.
        candidates = jnp.where(pair < len(births.cumulative), tails << 16 | heads, 0)
        uniforms = ((fourth >> 4).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-28
        return first, second, (fourth & 15).astype(jnp.int32), candidates, jnp.log(uniforms)

    def _propose(
        self,
        graph: Graph,
        is_dying: jax.Array,
        first: jax.Array,
        second: jax.Array,
        kind: jax.Array,
        candidate: jax.Array,
    ) -> tuple[jax.Array, ...]:
        """A dyad, the slot of the tie that it came from, and whether the move can be made."""
        layout = self.layout
        independent, closing, _ = _EIGHTHS[self.kind]
        slot = _below(first, jnp.maximum(graph.size, 1))
        tail, head = ends_of(at(graph.ties, slot))
        is_from_head = kind & 1 == 0
        end = jnp.where(is_from_head, tail, head)
        middle = jnp.where(is_from_head, head, tail)
        far, others = self._other_neighbour(graph, middle, end, is_from_head, second)
        is_independent = ~is_dying & (kind >> 1 < independent)
        is_closing = ~is_dying & ~is_independent & (kind >> 1 < independent + closing)
        kinds = [is_dying, is_independent, is_closing]
        new_tail, new_head = ends_of(candidate)
        tails = jnp.where(
            kinds[0], tail, jnp.where(kinds[1], new_tail, jnp.where(kinds[2], end, head))
        )
        heads = jnp.where(
            kinds[0], head, jnp.where(kinds[1], new_head, jnp.where(kinds[2], far, tail))
        )
        is_possible = (is_independent | (graph.size > 0)) & (~is_closing | (others > 0))
        is_possible &= (tails != heads) & (has_member(layout, graph, tails, heads) == is_dying)
        if self.freedom is not None:
            is_possible &= self.freedom.allows(tails, heads)
        return tails, heads, slot, is_possible

    def _other_neighbour(
        self, graph: Graph, middle: jax.Array, end: jax.Array, is_source: jax.Array, word: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The far end of one of the middle node's other ties, and their number. The last of its
        ties stands in for the one that the path came by."""
        layout = self.layout
        targets = at(graph.degrees, middle)
        others = self._total_degree(graph, middle) - 1

        def neighbour(place: jax.Array) -> jax.Array:
            if not layout.directed:
                return member(layout, graph, middle, place)
            row = jnp.where(place < targets, middle, layout.sources_row(middle))
            return member(layout, graph, row, jnp.where(place < targets, place, place - targets))

        place = _below(word, jnp.maximum(others, 1))
        drawn = neighbour(place)
        is_own = (
            (drawn == end) & ((place >= targets) == is_source) if layout.directed else drawn == end
        )
        return jnp.where(is_own, neighbour(jnp.maximum(others, 0)), drawn), others

    def _birth_over_death(self, dyad: SparseDyad, others: jax.Array) -> jax.Array:
        """The chance of proposing this tie among `others`, over that of proposing its removal."""
        directed = self.layout.directed
        count = others.astype(jnp.float32)
        independent, closing, returning = (eighths / 8 for eighths in _EIGHTHS[self.kind])

        def onward(middle: jax.Array) -> jax.Array:
            ways = jnp.maximum(self._total_degree(dyad.graph, middle) - 1, 1)
            return 1 / ways.astype(jnp.float32)

        paths = dyad.sum_over_paths(onward) if closing else 0
        # An undirected tie closes a path from either end; an arc, only from its tail.
        from_ties = closing * paths / 2 + returning * dyad.reverse if directed else closing * paths
        from_base = independent * at(self.births.probability, self._pair(*dyad.ends))
        return (from_base + from_ties / jnp.maximum(count, 1)) * (count + 1)

    def _total_degree(self, graph: Graph, node: jax.Array) -> jax.Array:
        own = at(graph.degrees, node)
        return (
            own + at(graph.degrees, self.layout.sources_row(node)) if self.layout.directed else own
        )

    def _pair(self, tail: jax.Array, head: jax.Array) -> jax.Array:
        return at(self.class_of_node, tail) * len(self.births.sizes) + at(self.class_of_node, head)


def _below(word: jax.Array, bound: jax.Array) -> jax.Array:
    return jax.lax.rem(word, bound.astype(jnp.uint32)).astype(jnp.int32)


def birth_death(statistics: Statistics, tails: np.ndarray, heads: np.ndarray) -> BirthDeath:
    """A chain with room for networks like this one. Until `near` aims them, its births are even."""
    freedom = statistics.freedom
    kind = "directed" if statistics.directed else "undirected"
    return BirthDeath(
        layout=sparse_graph.lay_out(statistics.num_nodes, statistics.directed, tails, heads),
        births=jax.device_put(births_for(statistics, np.zeros(statistics.num_columns))),
        class_of_node=jax.device_put(statistics.class_of_node),
        features=jax.device_put(statistics.features.reshape(-1, statistics.num_columns)),
        freedom=freedom and jax.device_put(Freedom(freedom.bits, None)),
        kind=kind if statistics.second_mode is None else "two-mode",
        terms=statistics.terms,
        proposals=int(np.clip(1 << int(1.5 * len(tails)).bit_length(), 64, 4096)),
        is_scalar=has_fast_scalar_loops(),
    )
