"""`posterior.chart` for beliefs of any size: a tape for each type of part, and then NumPy."""

import functools
import importlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..groups import LieGroup, local, retract
from ..posterior import chart
from ..store import NodeType, Parts, Pool, parts_of_runs
from ._compiled import of_rows

Tape = Callable[[np.ndarray], np.ndarray]

_LONGEST_DENSE = 96  # a longer Jacobian is quicker as a sparse matrix
_BUCKET = 64  # rows in a call, where there is no kernel


def _read(kinds: Iterable[NodeType], numbers: Array) -> tuple[list[Any], Array]:
    """States from the first numbers, and the numbers that are left."""
    states = []
    for kind in kinds:
        states.append(kind.layout.read(numbers, dtype=numbers.dtype))
        numbers = numbers[kind.width :]
    return states, numbers


@functools.lru_cache(maxsize=256)
def _coordinates(kinds: tuple[NodeType, ...], dtype: np.dtype) -> Tape:
    """Of a part, alone or in the frame of an anchor.

    A row has their origins, their points, their steps, and whether the part is a point. It gives
    the coordinates at the points, those after the steps, and the Jacobian.
    """

    def of_row(numbers: Array) -> Array:
        origins, rest = _read(kinds, numbers)
        points, rest = _read(kinds, rest)

        def seen(states: list[Any]) -> Any:
            return chart.seen_from(states[1], states[0], rest[-1]) if states[1:] else states[0]

        def after(step: Array, first_order: bool) -> Array:
            return local(seen(origins), seen(retract(points, step, first_order)))

        here = local(seen(origins), seen(points))
        slope = jax.jacfwd(after)(jnp.zeros_like(rest[:-1]), True)
        return jnp.concatenate([here, after(rest[:-1], False), slope.ravel()])

    width = sum(2 * kind.width + kind.tangent_size for kind in kinds) + 1
    return of_rows(of_row, width, dtype, _BUCKET)


@functools.lru_cache(maxsize=256)
def _motions(member: NodeType, anchor: NodeType, dtype: np.dtype) -> Tape:
    def of_row(numbers: Array) -> Array:
        return chart.carried_motions(*_read((member, anchor), numbers)[0]).ravel()

    return of_rows(of_row, member.width + anchor.width, dtype, _BUCKET)


def _frame_type(parts: Parts, number: int) -> int | None:
    """The pool of this pool's anchors. A lone pose counts as its own, and needs no other tape."""
    blank = parts.pools[number].kind.blank
    if isinstance(blank, LieGroup) and blank.shape == ():
        return number
    return next((family.anchors for family in parts.families if family.members == number), None)


def precompile(kinds: Iterable[NodeType], dtype: np.dtype) -> None:
    """Every tape that a belief about nodes of these types can need."""
    kinds = list(kinds)
    for module in ("scipy.linalg", "scipy.sparse"):  # which take a quarter of a second
        importlib.import_module(module)
    for pair in {(a, b) for a in kinds for b in kinds}:
        parts = parts_of_runs(tuple((kind, 1) for kind in pair))
        for number, (kind, _, _) in enumerate(parts.pools):
            if (anchors := _frame_type(parts, number)) is not None:
                _coordinates((kind, parts.pools[anchors].kind), dtype)
                _motions(kind, parts.pools[anchors].kind, dtype)
            elif not isinstance(kind.blank, np.ndarray):
                _coordinates((kind,), dtype)


class _Curved(NamedTuple):
    """The parts of one pool that need a tape."""

    tape: Tape
    members: Pool
    anchors: Pool | None  # a row for each member, which means nothing in the world's frame
    in_world: np.ndarray


class Coordinates(NamedTuple):
    at_points: np.ndarray
    at_estimates: np.ndarray
    jacobian: Any  # over the steps, dense or sparse; None for the identity


class Chart:
    """The fields are a `Belief`'s."""

    def __init__(
        self,
        parts: Parts,
        origin: np.ndarray,
        frames: np.ndarray,
        is_point: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        self._origin, self._is_point, self._size = origin, is_point, len(frames)
        self._flat: list[Pool] = []
        self._curved: list[_Curved] = []
        for number, pool in enumerate(parts.pools):
            chosen, own = frames[pool.entries[:, 0]], _frame_type(parts, number)
            if isinstance(pool.kind.blank, np.ndarray) and (chosen < 0).all():
                self._flat.append(pool)
            elif own is None:
                self._curved.append(
                    _Curved(_coordinates((pool.kind,), dtype), pool, None, chosen < 0)
                )
            else:
                kind, columns, entries = parts.pools[own]
                rows = entries[:, 0].searchsorted(chosen)
                anchors, tape = Pool(kind, columns[rows], entries[rows]), (pool.kind, kind)
                self._curved.append(_Curved(_coordinates(tape, dtype), pool, anchors, chosen < 0))

    @property
    def is_linear(self) -> bool:
        return not self._curved

    def at(self, points: np.ndarray, steps: np.ndarray) -> Coordinates:
        """`points` are the states' numbers end to end, and `steps` their tangents."""
        here, there, blocks = np.empty(self._size), np.empty(self._size), []
        for _, columns, entries in self._flat:
            here[entries] = points[columns] - self._origin[columns]
            there[entries] = here[entries] + steps[entries]
            blocks.append((entries.ravel(), entries.ravel(), np.ones(entries.size)))
        for tape, members, anchors, in_world in self._curved:
            given = [self._origin[members.columns], points[members.columns], steps[members.entries]]
            entries, size = members.entries, members.kind.tangent_size
            if anchors is not None:
                framed, identity = ~in_world[:, None], anchors.kind.identity_row
                given.insert(1, np.where(framed, self._origin[anchors.columns], identity))
                given.insert(3, np.where(framed, points[anchors.columns], identity))
                given.append(framed * steps[anchors.entries])
                entries = np.hstack([entries, anchors.entries])
            found = tape(np.hstack([*given, self._is_point[entries[:, :1]]]))
            here[members.entries], there[members.entries] = np.split(
                found[:, : 2 * size], 2, axis=1
            )
            slopes = found[:, 2 * size :].reshape(len(found), size, -1)
            used = np.ones(slopes.shape, bool)
            used[in_world, :, size:] = False
            rows, columns = np.broadcast_arrays(members.entries[:, :, None], entries[:, None])
            blocks.append((rows[used], columns[used], slopes[used]))
        return Coordinates(here, there, self._matrix(blocks) if self._curved else None)

    def _matrix(self, blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Any:
        rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        if self._size > _LONGEST_DENSE:
            from scipy import sparse

            return sparse.csr_array((values.astype(float), (rows, columns)), (self._size,) * 2)
        matrix = np.zeros((self._size, self._size))
        matrix[rows, columns] = values
        return matrix

    def steps_of_coordinates(self) -> Any:
        """The inverse of the Jacobian at the origin; None for the identity.

        The Jacobian is D + N, where D has a block for each part, and N leads only to earlier poses.
        So the series for (I + D⁻¹N)⁻¹ ends, and each pass doubles the terms that are summed.
        """
        jacobian = self.at(self._origin, np.zeros(self._size)).jacobian
        if jacobian is None:
            return None
        own, inverses = [], []
        for _, _, entries in (*self._flat, *(curved.members for curved in self._curved)):
            rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None])
            where = rows.ravel(), columns.ravel()
            own.append((*where, blocks := jacobian[where]))
            inverses.append((*where, np.linalg.inv(blocks.reshape(rows.shape)).ravel()))
        inverse = self._matrix(inverses)
        power = inverse @ (self._matrix(own) - jacobian)
        for _ in range(self._size.bit_length()):
            if not abs(power).sum():
                break
            inverse, power = inverse + power @ inverse, power @ power
        return inverse


def congruent(matrix: np.ndarray, change: Any) -> np.ndarray:
    """CᵀMC for a symmetric M, where None is the identity."""
    return matrix if change is None else change.T @ (change.T @ matrix).T


def transposed_times(change: Any, vector: np.ndarray) -> np.ndarray:
    return vector if change is None else change.T @ vector


def choose_frames(
    parts: Parts,
    origin: np.ndarray,
    information: np.ndarray,
    known: np.ndarray,
    rounding: np.ndarray,
    dtype: np.dtype,
) -> tuple[np.ndarray, np.ndarray]:
    """A `Belief`'s `frames` and `is_point`, from its information and all that is `known`.

    `rounding` is about that of the second matrix's diagonal.
    """
    from scipy.linalg import lapack

    frames, is_point = np.full(len(information), -1), np.ones(len(information), bool)
    if not parts.families:
        return frames, is_point
    failed, pools = True, parts.for_chart()
    while failed:  # rounding may have left a free direction with a negative curvature
        matrix, scale = chart.damped(known + np.diag(rounding))
        (upper, failed), rounding = lapack.dpotrf(matrix.T, overwrite_a=True), 100 * rounding
    for family in parts.families:
        members, anchors = (parts.pools[k] for k in family)
        own, theirs = (pool.entries for pool in family.of(pools))
        units = (np.arange(len(scale))[:, None] == theirs.ravel()) / scale[:, None]
        covariance = lapack.dpotrs(upper, units)[0] / scale[:, None]
        first, second = origin[members.columns[-len(own) :]], origin[anchors.columns[: len(theirs)]]
        pairs = np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])
        motions = _motions(members.kind, anchors.kind, dtype)(pairs)
        motions = motions.reshape(len(own), len(theirs), -1, own.shape[1], theirs.shape[1])
        covariance = covariance.reshape(-1, *theirs.shape)
        best, is_point[own[:, 0]] = chart.best_frames(
            family, pools, motions, information, covariance
        )
        frames[own[:, 0]] = np.append(-1, theirs[:, 0])[best]
    return frames, is_point
