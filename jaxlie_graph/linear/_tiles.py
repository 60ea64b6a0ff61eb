"""The plan as index tables for the XLA executor.

Blocks are cut into square tiles of one size, so that gathers and scatters move whole tiles.

The last tiles may be a *border* that most supernodes reach, as a shared calibration makes. What a
whole step adds among those is one matrix product, and not a matrix for each supernode or row.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import STATIC
from ._fronts import fronts_of
from ._pattern import LEAST_BORDER, Pattern, ranges, starts
from ._plan import Plan, flops
from ._stages import Stage, schedule
from ._stores import NOWHERE, ascending

_MOST_STAGES = 8
# A TPU takes seconds to compile each stage, and launches nothing for a step. So where fronts would
# need more stages than the first number, it takes narrower steps in loops, as a CPU does.
MOST_FRONTS_ON_TPU, _MOST_STAGES_ON_TPU = 3, 3


class Steps(NamedTuple):
    """One stage. Each array starts with the axes (steps, batch)."""

    own: Any  # (width,) tiles of the vector
    rest: Any  # (below,) the same, for the rows between the diagonal and the border
    # These lack the border if no piece of the stage reaches it.
    panel: Any  # (width + below + border, width) tiles of the matrix
    update: Any  # (below + border, below) tiles of the matrix, in the lower triangle only
    # For a device, the `ascending` order of each step's panels and updates, with no batch axis.
    panel_order: Any = None
    update_order: Any = None


class Targets(NamedTuple):
    """Where each tile of a term's elements goes, if it is in the lower triangle."""

    own: Any  # (rows, t, t) among the slots that are not shared
    order: Any  # for a device, their `ascending` order
    # Only with shared slots: (2, rows, s, t) for the tiles and for their transposes; and (s, s).
    between: Any = None
    shared: Any = None


class Work(NamedTuple):
    """What a device pays for one factorisation. Flops count as in `Plan.flops`."""

    true_flops: float
    padded_flops: float
    levels: int
    steps: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    tile: int = dataclasses.field(metadata=STATIC)
    matrix_tiles: int = dataclasses.field(metadata=STATIC)
    for_device: bool = dataclasses.field(metadata=STATIC)
    stages: tuple[Steps, ...]
    terms: tuple[Targets, ...]
    border: Any  # its tiles of the vector
    corner: Any  # (border, border) tiles of the matrix
    sources: Any  # (vector tiles × tile,) entries of the caller's vector
    diagonal: Any  # (vector tiles,) tiles of the matrix


class Tiling:
    """Numbers the tiles of the vector and of the factor."""

    def __init__(self, pattern: Pattern, plan: Plan, platform: str = "cpu") -> None:
        self.for_device, self._groups = platform != "cpu", None
        if self.for_device:
            fronts = fronts_of(plan)
            if platform != "tpu" or len(fronts.groups) <= MOST_FRONTS_ON_TPU:
                plan, self._groups = fronts
        self.pattern, self.plan = pattern, plan
        self.tile = min(range(1, 9), key=self._tile_cost)
        self.counts = -(-plan.sizes // self.tile)
        self.start = starts(self.counts)
        self.first = self.start[plan.first]
        self.widths = np.diff(self.first)
        self.below_start = starts(self.counts[plan.rows])[plan.row_start]
        self.below = np.diff(self.below_start)
        self.base = starts(self.widths * (self.widths + self.below))

    def _tile_cost(self, tile: int) -> float:
        sizes = self.plan.sizes
        return float(np.sum(-(-sizes // tile) * tile)) ** 2 * (1 + 4 / tile**2)

    @property
    def matrix_tiles(self) -> int:
        """With the spare one."""
        return int(self.base[-1]) + 1

    @property
    def update_tiles(self) -> int:
        """About the size of the tables."""
        return int(np.sum(self.below**2))

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sorted keys (supernode, tile) of every panel's rows, their starts, and tiles' owners."""
        n, supernodes = self.start[-1], np.arange(len(self.widths))
        owner = np.repeat(supernodes, self.widths)
        below = ranges(self.start[self.plan.rows], self.counts[self.plan.rows])
        keys = np.append(owner * n + np.arange(n), np.repeat(supernodes, self.below) * n + below)
        return np.sort(keys), starts(self.widths + self.below), owner

    @functools.cached_property
    def _border(self) -> np.ndarray:
        """The last tiles, as many as lie below the diagonal in half of the supernodes."""
        (keys, key_start, _), n = self._rows, self.start[-1]
        supernode = keys // max(n, 1)
        from_end = key_start[supernode + 1] - np.arange(len(keys))
        in_run = (n - keys % max(n, 1) == from_end) & (from_end <= self.below[supernode])
        runs = np.sort(np.bincount(supernode[in_run], minlength=len(self.widths)))
        count = runs[len(runs) // 2] if len(runs) >= LEAST_BORDER else 0
        return np.arange(n - count if count * self.tile >= LEAST_BORDER else n, n)

    @functools.cached_property
    def _above_border(self) -> np.ndarray:
        """How many rows of each panel are not of the border."""
        (keys, key_start, _), n = self._rows, self.start[-1]
        ends = (np.arange(len(self.widths)) + 1) * n - len(self._border)
        return np.searchsorted(keys, ends) - key_start[:-1]

    def _locate(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The matrix tile at these vector tiles, if both exist and it is in the lower triangle."""
        keys, key_start, owner = self._rows
        row, column = np.broadcast_arrays(row, column)
        exists = (row >= column) & (row < NOWHERE)
        row, column, found = row[exists], column[exists], np.full(row.shape, NOWHERE)
        s = owner[column]
        place = np.searchsorted(keys, s * self.start[-1] + row) - key_start[s]
        found[exists] = self.base[s] + place * self.widths[s] + column - self.first[s]
        return found

    def _block_tiles(self, positions: np.ndarray, size: int) -> np.ndarray:
        tiles = self.start[positions][:, None] + np.arange(-(-size // self.tile))
        return np.where(positions[:, None] >= 0, tiles, NOWHERE)

    def _pairs(self, tiles: np.ndarray) -> np.ndarray:
        return self._locate(tiles[..., None], tiles[..., None, :])

    @functools.cached_property
    def _stages(self) -> list[Stage]:
        below = self._above_border - self.widths  # negative where its own columns reach the border
        if self._groups is not None:
            # An idle slot has the index −1.
            widths, below = np.append(self.widths, 0), np.append(below, 0).clip(0)
            return [Stage(widths[s].max(), below[s].max(), s, 0 * s) for s in self._groups]
        most = _MOST_STAGES_ON_TPU if self.for_device else _MOST_STAGES
        return schedule(self.plan, self.widths, below, self.tile, len(self._border), most)

    @property
    def work(self) -> Work:
        padded = sum(
            s.piece.size * flops(s.width * self.tile, (s.below + len(self._border)) * self.tile)
            for s in self._stages
        )
        levels, steps = (
            self.plan.levels.max(initial=-1) + 1,
            sum(len(s.piece) for s in self._stages),
        )
        return Work(float(self.plan.flops.sum()), float(padded), int(levels), steps)

    def _steps(self, stage: Stage) -> Steps:
        keys, key_start, _ = self._rows
        s, first = stage.supernode.reshape(-1, 1), stage.piece.reshape(-1, 1) * stage.width
        width, n = self.widths[s], self.start[-1]
        end = np.minimum(first + stage.width, width)
        # Rows of the supernode's own panel: the piece's columns, then all that lies below them.
        columns, lower = first + np.arange(stage.width), end + np.arange(stage.below)
        reaches = self._above_border[s] < width + self.below[s]
        reaches &= (s >= 0) & (end < width + self.below[s])
        wanted = s * n + self._border[: len(self._border) * reaches.any()]
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        place = np.hstack([columns, lower, found - key_start[s]])
        in_border = (keys[found] == wanted) & (found - key_start[s] >= end)
        exists = np.hstack([columns < end, lower < self._above_border[s], in_border]) & (s >= 0)
        rows = np.where(exists, keys[(key_start[s] + place) * exists] % n, NOWHERE)
        panel = (self.base[s] + place * width)[:, :, None] + columns[:, None]
        in_panel = exists[:, :, None] & exists[:, None, : stage.width]
        own, rest = np.split(rows, [stage.width], axis=1)
        update = self._locate(rest[:, :, None], rest[:, None, : stage.below])
        tables = own, rest[:, : stage.below], np.where(in_panel, panel, NOWHERE), update
        steps = Steps(
            *(x.reshape(*stage.piece.shape, *x.shape[1:]).astype(np.int32) for x in tables)
        )
        if not self.for_device:
            return steps
        return steps._replace(
            panel_order=ascending(steps.panel), update_order=ascending(steps.update)
        )

    def _targets(self, term: int, positions: np.ndarray) -> Targets:
        """For a term whose rows' blocks are at these positions (rows, slots), or at −1."""
        sizes = [self.pattern.shapes[group][1] for group in self.pattern.slots[term]]
        shared, last = np.flatnonzero(self.pattern.is_shared(term)).tolist(), positions.max(axis=0)

        def tiles_of(chosen: list[int], at: np.ndarray) -> np.ndarray:
            each = (self._block_tiles(at[:, k], sizes[k]) for k in chosen)
            return np.hstack([np.zeros((len(at), 0), np.int64), *each])

        own = tiles_of([k for k in range(len(sizes)) if k not in shared], positions)
        pairs = self._pairs(own)
        order = ascending(pairs[None])[0] if self.for_device else None
        if not shared:
            return Targets(pairs, order)
        a, b = tiles_of(shared, positions)[:, :, None], own[:, None]
        between = np.stack([self._locate(a, b), self._locate(b, a)])
        common = self._pairs(tiles_of(shared, last[None])[0])
        return Targets(pairs, order, between, common)

    def tables(self) -> Tables:
        pattern, plan, tile = self.pattern, self.plan, self.tile
        position = plan.positions(pattern)
        terms = (self._targets(t, position[blocks]) for t, blocks in enumerate(pattern.blocks))

        n = int(self.start[-1])
        sources = np.full((n + 1) * tile, NOWHERE)  # with a spare tile of zeros
        unknowns = ranges(pattern.offsets[plan.order], plan.sizes)
        sources[ranges(self.start[:-1] * tile, plan.sizes)] = unknowns
        return Tables(
            tile=tile,
            matrix_tiles=self.matrix_tiles,
            for_device=self.for_device,
            stages=tuple(map(self._steps, self._stages)),
            terms=tuple(terms),
            border=self._border.astype(np.int32),
            corner=self._pairs(self._border),
            sources=sources,
            diagonal=self._locate(*[np.append(np.arange(n), NOWHERE)] * 2),
        )
