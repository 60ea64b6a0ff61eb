"""The Jacobian of a function of one row, in the fewest passes that its structure allows.

Columns that share no entry are found in one pass forward (Curtis, Powell and Reid, 1974), and
entries that share no column in one pass in reverse (Coleman and Verma, 1998).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ..arrays import PyTree
from ..batching import vary_together
from ._dependence import dependence
from ._modes import NoDerivativeError, first_result, first_traced, with_hard_zeros
from ._scalarize import SEEDS
from ._sparse import Jacobian, SparseJacobian, Sparsity, picked

# A Jacobian within both bounds is too small for its zeros to repay the search for them.
_FEW_COLUMNS, _FEW_NUMBERS = 32, 250
_DENSE = 0.5  # the share of non-zeros above which all numbers are stored
# In passes forward: what a pass in reverse costs, and what reverse mode must save to be traced.
_REVERSE_PASS, _REVERSE_SETUP = 3, 16


class Slice(NamedTuple):
    """A function of a vector, and the point at which to differentiate it."""

    function: Callable[[Array], PyTree]
    at: Array


def is_wide(entries: int, columns: int) -> bool:
    return columns > _FEW_COLUMNS or entries * columns > _FEW_NUMBERS


def forward(parts: Sequence[Slice], entries: int) -> tuple[PyTree, PyTree]:
    """The vectors that the function gives, and their dense Jacobians over all the parts."""
    marks = is_wide(entries, sum(len(part.at) for part in parts))
    return _pushed(parts, [np.eye(len(part.at)) for part in parts], marks)


def reverse(whole: Slice) -> tuple[PyTree, PyTree]:
    """The same in reverse mode."""
    jacobian, value = jax.jacrev(lambda x: (whole.function(x),) * 2, has_aux=True)(whole.at)
    return value, jacobian


def jacobian(
    whole: Slice, parts: Sequence[Slice], entries: int, prefers_reverse: bool
) -> tuple[Array, Jacobian]:
    """The vector (entries,) that a function gives, and its Jacobian.

    The `parts` are the function over consecutive runs of its columns, which forward mode keeps
    apart. `prefers_reverse` says which mode to try first.
    """
    if not is_wide(entries, len(whole.at)):
        ways = [functools.partial(forward, parts, entries), functools.partial(reverse, whole)]
        return first_result(*(ways[::-1] if prefers_reverse else ways))

    pattern = _pattern(whole, entries, prefers_reverse)
    sizes = tuple(len(part.at) for part in parts)
    plans = _plans(Sparsity(pattern), sizes, prefers_reverse)
    return first_result(*(functools.partial(_by_plan, plan, whole, parts) for plan in plans))


def _pattern(whole: Slice, entries: int, prefers_reverse: bool) -> np.ndarray:
    """From the derivative's own jaxpr, since a rule may read what its function does not."""
    function, at = whole

    def pushed() -> np.ndarray:
        return dependence(first_traced([lambda d: jax.jvp(function, (at,), (d,))[1]], at)[1])

    def pulled() -> np.ndarray:
        like = vary_together((jnp.zeros(entries, at.dtype), at))[0]
        return dependence(first_traced([lambda y: jax.vjp(function, at)[1](y)[0]], like)[1]).T

    for way in (pulled, pushed) if prefers_reverse else (pushed, pulled):
        try:
            found = way()
        except NoDerivativeError:
            continue
        if 0 < found.mean() <= _DENSE:
            return found
        break
    return np.ones((entries, len(at)), bool)


@dataclasses.dataclass(frozen=True)
class _Plan:
    """Which entries of the error are differentiated in reverse; the others go forward."""

    sparsity: Sparsity
    sizes: tuple[int, ...]  # of the parts
    in_reverse: np.ndarray
    guards: bool = True  # whether reverse mode must be as tolerant of NaN as forward mode

    @functools.cached_property
    def column_colours(self) -> list[np.ndarray]:
        """For each part, the pass forward that finds each of its columns."""
        columns = np.split(self.sparsity.pattern[~self.in_reverse].T, np.cumsum(self.sizes)[:-1])
        return list(map(_colours, columns))

    @functools.cached_property
    def entry_colours(self) -> np.ndarray:
        """The pass in reverse that finds each entry."""
        return _colours(self.sparsity.pattern & self.in_reverse[:, None])

    @property
    def cost(self) -> int:
        passes = sum(map(_count, self.column_colours))
        if not self.in_reverse.any():
            return passes
        return passes + _REVERSE_SETUP + _REVERSE_PASS * _count(self.entry_colours)

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """Where each stored number lies in the passes' results: forward, then reverse, flat."""
        (m, n), counts = self.sparsity.shape, list(map(_count, self.column_colours))
        colour = np.concatenate(list(map(np.add, self.column_colours, np.cumsum([0, *counts]))))
        entries, columns = self.sparsity.entries, self.sparsity.columns
        pushed = entries * sum(counts) + colour[columns]
        pulled = m * sum(counts) + self.entry_colours[entries] * n + columns
        return np.where(self.in_reverse[entries], pulled, pushed).astype(np.int32)


@functools.lru_cache(maxsize=64)
def _plans(sparsity: Sparsity, sizes: tuple[int, ...], prefers_reverse: bool) -> list[_Plan]:
    """The cheapest first, and then one for either mode that the function may be left with."""
    pattern, m = sparsity.pattern, sparsity.shape[0]
    ahead = _Plan(sparsity, sizes, np.zeros(m, bool))
    back = _Plan(sparsity, sizes, np.ones(m, bool), guards=False)
    if prefers_reverse:
        return [back, ahead]
    # An entry needs a pass forward for each of its columns, so a few long ones may go in reverse.
    lengths = pattern.sum(axis=1)
    order = np.argsort(-lengths, kind="stable")
    longest = np.argmin(lengths[order] + _REVERSE_PASS * np.arange(m))
    best = ahead
    if _REVERSE_SETUP + _REVERSE_PASS * pattern.sum(axis=0).max() < ahead.cost:
        best = min(best, dataclasses.replace(back, guards=True), key=lambda plan: plan.cost)
    if longest:
        mixed = _Plan(sparsity, sizes, np.isin(np.arange(m), order[:longest]))
        best = mixed if 2 * mixed.cost < best.cost else best  # since it traces the function twice
    return [ahead, back] if best is ahead else [best, ahead, back]


def _colours(vectors: np.ndarray) -> np.ndarray:
    """Greedily, fullest first: vectors of one colour do not overlap. Empty ones get −1."""
    counts = vectors.sum(axis=1)
    if vectors.size and vectors.all():
        return np.arange(len(vectors))
    colours, taken = np.full(len(vectors), -1), list[int]()
    for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        own = int.from_bytes(np.packbits(vectors[k]).tobytes(), "little")
        colours[k] = next((c for c, used in enumerate(taken) if not used & own), len(taken))
        if colours[k] == len(taken):
            taken.append(0)
        taken[colours[k]] |= own
    return colours


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


def _seeds(colours: np.ndarray) -> np.ndarray:
    return np.arange(_count(colours))[:, None] == colours


def _as_tangents(seeds: np.ndarray, like: Array, marks: bool) -> Any:
    seeds = seeds.astype(like.dtype)
    return checkpoint_name(seeds, SEEDS) if marks else seeds


def _pushed(parts: Sequence[Slice], seeds: Sequence[np.ndarray], marks: bool) -> tuple[Any, Any]:
    def push(part: Slice, directions: np.ndarray) -> tuple[PyTree, PyTree]:
        def along(d: Array) -> tuple[PyTree, PyTree]:
            return jax.jvp(part.function, (part.at,), (vary_together((d, part.at))[0],))

        return jax.vmap(along, out_axes=(None, 1))(_as_tangents(directions, part.at, marks))

    values, slopes = zip(
        *(push(*pair) for pair in zip(parts, seeds, strict=True) if len(pair[1])), strict=True
    )
    return values[0], jax.tree.map(lambda *x: jnp.concatenate(x, 1), *slopes)


def _pulled(whole: Slice, seeds: np.ndarray, guards: bool) -> tuple[Array, Array]:
    value, pullback = jax.vjp(whole.function, whole.at)

    def plain(y: Array) -> Array:
        return pullback(y)[0]

    pull = with_hard_zeros(plain, value) if guards else plain
    cotangents = _as_tangents(seeds, value, marks=True)
    return value, jax.vmap(lambda y: pull(vary_together((y, value))[0]))(cotangents)


def _by_plan(plan: _Plan, whole: Slice, parts: Sequence[Slice]) -> tuple[Array, Jacobian]:
    found = []
    if any(map(_count, plan.column_colours)):
        found.append(_pushed(parts, list(map(_seeds, plan.column_colours)), marks=True))
    if plan.in_reverse.any():
        found.append(_pulled(whole, _seeds(plan.entry_colours), plan.guards))
    if plan.sparsity.pattern.all() and len(found) == 1:
        return found[0]
    results = jnp.concatenate([slopes.ravel() for _, slopes in found])
    return found[0][0], SparseJacobian(picked(results, plan.sources), plan.sparsity)
