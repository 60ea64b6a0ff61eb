"""The `Tree` for when there is no kernel. It factors the whole system each time, with SciPy."""

from typing import Any

import numpy as np

from ..store import with_room
from ._assembly import Block, Dense, LinearFactors, numbered
from ._compiled import ERROR
from ._tree import Limits, Reduced, Solved

_NONE = np.zeros(0, np.int64)


class WholeTree:
    def __init__(self) -> None:
        self._factors = LinearFactors({}, {}, np.zeros(0, bool))
        self._factored: Any = None  # what the last `solve` leaves for `covariances`
        self._reduced: Any = None  # and the last `reduce` for `carry`
        self._steps, self._saved = np.zeros((0, 0)), np.zeros((0, 0))

    def _make_room(self, variables: np.ndarray, size: int) -> None:
        count = int(variables.max(initial=-1)) + 1
        self._factors.fixed = with_room(self._factors.fixed, count)
        self._steps = with_room(self._steps, count)
        if size > self._steps.shape[1]:
            self._steps = np.pad(self._steps, [(0, 0), (0, size - self._steps.shape[1])])

    def put(
        self,
        handles: np.ndarray,
        variables: np.ndarray,
        sizes: np.ndarray,
        height: int,
        robust: bool,
        rows: np.ndarray,
        limits: Limits,
    ) -> None:
        self._make_room(variables, int(sizes.max()))
        self.drop(handles)
        rows = rows[:, : ERROR + height * (1 + sizes.sum())]
        block = Block(sizes, height, robust, handles, variables, rows, _NONE)
        block.seen = block.predicted(self._steps)
        held = self._factors.blocks.setdefault((sizes.tobytes(), height, robust), block)
        if held is not block:
            held.extend(block)

    def put_dense(
        self,
        handle: int,
        variables: np.ndarray,
        sizes: np.ndarray,
        hessian: np.ndarray | None,
        gradient: np.ndarray,
        anchors: bool = False,
        is_linear: bool = True,
    ) -> None:
        self._make_room(variables, int(sizes.max()))
        hessian = self._factors.dense[handle].hessian if hessian is None else hessian
        dense = Dense(variables, sizes, hessian, gradient, anchors, is_linear, _NONE)
        dense.seen, self._factors.dense[handle] = dense.gather(self._steps), dense

    def drop(self, handles: np.ndarray) -> None:
        for handle in self._factors.dense.keys() & handles.tolist() if self._factors.dense else ():
            del self._factors.dense[handle]
        for block in self._factors.blocks.values():
            block.keep(~np.isin(block.handles, handles))
        self._factors.blocks = {
            key: block for key, block in self._factors.blocks.items() if len(block.handles)
        }

    def reset(self, variables: np.ndarray, fixed: bool | None = None) -> np.ndarray:
        self._make_room(variables, 0)
        self._steps[variables] = 0
        if fixed is not None:
            self._factors.fixed[variables] = fixed
        on = [
            b.handles[np.isin(b.variables, variables).any(1)] for b in self._factors.blocks.values()
        ]
        dense = [k for k, x in self._factors.dense.items() if np.isin(x.variables, variables).any()]
        return np.sort(np.concatenate([np.array(dense, np.int64), *on]))

    def steps(self, variables: np.ndarray, size: int) -> np.ndarray:
        self._make_room(variables, size)
        return self._steps[variables, :size]

    def solve(self, limits: Limits) -> Solved:
        from scipy import sparse

        unknown, self._factored = self._factors.unknown(self._steps.shape[1]), None
        owner = np.nonzero(unknown)[0]
        if not len(owner):
            return Solved(None, 0, _NONE, _NONE)
        is_firm = self._factors.anchored()[owner] | bool(limits.damping)
        hessian, gradient = self._factors.system(unknown)
        damped = hessian + sparse.diags_array(limits.damping * hessian.diagonal())
        lu, free = _factor(damped, np.where(is_firm, limits.pivot, limits.loose_pivot))
        if free is not None:
            return Solved(int(owner[free]), 0, _NONE, _NONE)
        self._steps[unknown] = lu.solve(-gradient)
        self._factored = lu, numbered(unknown), hessian.diagonal()
        length = np.where(unknown, np.abs(self._steps), 0).max(axis=1)
        far = np.flatnonzero(length > limits.near) if length.max() > limits.far else _NONE
        changed = [
            k for k, x in self._factors.dense.items() if x.change(self._steps) > limits.review
        ]
        review = [np.array(changed, np.int64)]
        for block in self._factors.blocks.values():
            change = np.linalg.norm(block.predicted(self._steps) - block.seen, axis=1)
            limit = limits.robust_review if block.robust else limits.review
            review.append(block.handles[change > limit])
        return Solved(None, int(unknown.any(axis=1).sum()), far, np.sort(np.concatenate(review)))

    def commit(self) -> None:
        self._saved = self._steps.copy()

    def rollback(self) -> None:
        self._steps[:] = 0
        self._steps[: len(self._saved), : self._saved.shape[1]] = self._saved

    def diagonal_blocks(self, variables: np.ndarray, size: int) -> np.ndarray:
        asked = np.zeros(self._steps.shape, bool)
        asked[variables, :size] = True
        rows = numbered(asked)[variables, :size]
        down, across = np.broadcast_arrays(rows[:, :, None], rows[:, None])
        return self._factors.system(asked)[0][down.ravel(), across.ravel()].reshape(down.shape)

    def covariances(self, variables: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        if self._factored is None or variables.max() >= len(self._factored[1]):
            return _NONE, np.inf
        lu, columns, diagonal = self._factored
        if sizes.max() > columns.shape[1]:
            return _NONE, np.inf
        entries = columns[variables][:, np.arange(columns.shape[1]) < sizes[:, None]]
        if ((entries < 0) & ~np.repeat(self._factors.fixed[variables], sizes, axis=1)).any():
            return _NONE, np.inf
        units = (np.arange(len(diagonal))[:, None] == row for row in entries)
        found = np.stack([unit.T @ lu.solve(unit.astype(float)) for unit in units])
        return found, float((found.diagonal(0, 1, 2) * diagonal[entries]).max())

    def reduce(
        self, handles: np.ndarray, kept: np.ndarray, sizes: np.ndarray, limits: Limits
    ) -> Reduced:
        self._make_room(kept, int(sizes.max()))
        part, n = self._factors.only(handles, kept), int(sizes.sum())
        unknown = part.unknown(self._steps.shape[1])
        unknown[kept] = within = np.arange(unknown.shape[1]) < sizes[:, None]
        hessian, gradient = part.system(unknown)
        first = numbered(unknown)[kept][within]
        order = np.r_[first, np.setdiff1d(np.arange(len(gradient)), first)]
        hessian, gradient = hessian[order][:, order], gradient[order]

        columns = np.c_[hessian[n:, :n].toarray(), gradient[n:]]
        solved, log_determinant = _semidefinite_solve(hessian[n:, n:], columns, limits.pivot)
        taken = columns.T @ solved
        self._reduced = np.argwhere(unknown)[order], -solved[:, :n]
        left = hessian[:n, :n].toarray() - taken[:n, :n]
        arrays = (left + left.T) / 2, gradient[:n] - taken[:n, n], hessian.diagonal()[:n]
        is_anchored = float(part.anchored()[kept].any())
        others = int(unknown.any(axis=1).sum()) - len(kept)
        return Reduced(*arrays, taken[n, n] / 2, log_determinant, len(solved), is_anchored, others)

    def carry(self, variables: np.ndarray, first_rows: np.ndarray, motions: np.ndarray) -> None:
        unknowns, following = self._reduced
        first_row = np.zeros(max(len(self._factors.fixed), variables.max() + 1), np.int64)
        first_row[variables] = first_rows
        kept, others = np.split(first_row[unknowns[:, 0]] + unknowns[:, 1], [following.shape[1]])
        motions[others] = following @ motions[kept]


def _lu(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def _factor(hessian: Any, floor: Any) -> tuple[Any, int | None]:
    """Its factor; or an unknown whose pivot is below its floor, as a share of its diagonal."""
    from scipy import sparse

    diagonal = hessian.diagonal()
    if not (diagonal > 0).all():
        return None, int(diagonal.argmin())
    try:
        lu, singular = _lu(hessian), False
    except RuntimeError:  # SuperLU does not say which pivot was zero, so make it merely small
        lu, singular = _lu(hessian + sparse.diags_array(floor * diagonal)), True
    margin = lu.U.diagonal()[lu.perm_c] / (floor * diagonal)
    return (None, int(margin.argmin())) if singular or not margin.min() > 1 else (lu, None)


def _semidefinite_solve(
    hessian: Any, columns: np.ndarray, floor: float
) -> tuple[np.ndarray, float]:
    """Some solution for each column, and the log-determinant."""
    from scipy import sparse

    if not len(columns):
        return columns, 0.0
    lu, free = _factor(hessian, floor)
    if free is None:
        return lu.solve(columns), float(np.log(lu.U.diagonal()).sum())
    diagonal = hessian.diagonal()
    lu = _lu(hessian + sparse.diags_array(np.where(diagonal > 0, floor * diagonal, 1.0)))
    damped = lu.solve(columns)
    return damped + lu.solve(columns - hessian @ damped), -np.inf
