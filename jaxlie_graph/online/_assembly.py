"""Linear factors in NumPy, and the sparse system that they make, for `WholeTree`."""

import dataclasses
from typing import Any

import numpy as np

from ..graph import label_components
from ._compiled import ERROR, WEIGHT

_NONE = np.zeros(0, np.int64)


@dataclasses.dataclass
class Block:
    """Factors of one shape."""

    sizes: np.ndarray
    height: int
    robust: bool
    handles: np.ndarray
    variables: np.ndarray
    rows: np.ndarray
    seen: np.ndarray  # Jacobian · steps, when each was last evaluated

    def keep(self, chosen: np.ndarray) -> None:
        columns = self.handles, self.variables, self.rows, self.seen
        self.handles, self.variables, self.rows, self.seen = (x[chosen] for x in columns)

    def extend(self, other: "Block") -> None:
        for name in ("handles", "variables", "rows", "seen"):
            setattr(self, name, np.concatenate([getattr(self, name), getattr(other, name)]))

    @property
    def jacobians(self) -> np.ndarray:
        start, width = ERROR + self.height, self.sizes.sum()
        return self.rows[:, start : start + self.height * width].reshape(-1, self.height, width)

    def gather(self, table: np.ndarray) -> np.ndarray:
        """The entries of a table (variables, size) for each column of the Jacobians."""
        return np.hstack([table[v, :n] for v, n in zip(self.variables.T, self.sizes, strict=True)])

    def predicted(self, steps: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self.jacobians, self.gather(steps))


@dataclasses.dataclass
class Dense:
    variables: np.ndarray
    sizes: np.ndarray
    hessian: np.ndarray
    gradient: np.ndarray
    anchors: bool
    is_linear: bool
    seen: np.ndarray  # the steps, when it was last evaluated

    def gather(self, table: np.ndarray) -> np.ndarray:
        return table[self.variables][np.arange(table.shape[1]) < self.sizes[:, None]]

    def change(self, steps: np.ndarray) -> float:
        """Since it was last evaluated, in standard deviations."""
        moved = self.gather(steps) - self.seen
        return 0.0 if self.is_linear else float(np.sqrt(abs(moved @ self.hessian @ moved)))


@dataclasses.dataclass
class LinearFactors:
    blocks: dict[Any, Block]  # by shape
    dense: dict[int, Dense]  # by handle
    fixed: np.ndarray  # a flag for each variable

    def only(self, handles: np.ndarray, freed: np.ndarray) -> "LinearFactors":
        dense = {k: self.dense[k] for k in self.dense.keys() & handles.tolist()}
        part = LinearFactors({}, dense, self.fixed.copy())
        part.fixed[freed] = False
        for key, block in self.blocks.items():
            if (chosen := np.isin(block.handles, handles)).any():
                part.blocks[key] = dataclasses.replace(block)
                part.blocks[key].keep(chosen)
        return part

    def unknown(self, size: int) -> np.ndarray:
        """Booleans (variables, size)."""
        unknown = np.zeros((len(self.fixed), size), bool)
        for block in self.blocks.values():
            for column, own in zip(block.variables.T, block.sizes, strict=True):
                unknown[column, :own] = True
        for dense in self.dense.values():
            unknown[dense.variables] = np.arange(size) < dense.sizes[:, None]
        return unknown & ~self.fixed[:, None]

    def anchored(self) -> np.ndarray:
        """Whether each variable's component has a prior, or a factor on one free variable alone."""
        pairs, held = [np.zeros((2, 0), np.int64)], [_NONE]
        for block in self.blocks.values():
            free = ~self.fixed[block.variables]
            first = block.variables[np.arange(len(free)), free.argmax(axis=1)]
            pairs.append(np.stack([np.repeat(first, free.sum(axis=1)), block.variables[free]]))
            held.append(first[free.sum(axis=1) == 1])
        for dense in self.dense.values():
            moving = dense.variables[~self.fixed[dense.variables]]
            pairs.append(np.stack([moving[:-1], moving[1:]]))
            held.append(moving if dense.anchors or len(moving) < len(dense.variables) else _NONE)
        label = label_components(len(self.fixed), *np.hstack(pairs))
        return np.isin(label, label[np.concatenate(held)])

    def system(self, unknown: np.ndarray) -> tuple[Any, np.ndarray]:
        """The Hessian and the gradient over the unknowns."""
        from scipy import sparse

        columns, count = numbered(unknown), int(unknown.sum())

        def spread(entries: np.ndarray, column: np.ndarray) -> Any:
            live = column >= 0
            where = np.nonzero(live)[0], column[live]
            return sparse.csr_array((entries[live], where), (len(entries), count))

        hessian, gradient = sparse.csr_array((count, count)), np.zeros(count)
        for block in self.blocks.values():
            root = np.sqrt(block.rows[:, WEIGHT, None])
            entries = (root[..., None] * block.jacobians).reshape(-1, block.sizes.sum())
            jacobian = spread(entries, np.repeat(block.gather(columns), block.height, axis=0))
            hessian += jacobian.T @ jacobian
            gradient += jacobian.T @ (root * block.rows[:, ERROR : ERROR + block.height]).ravel()
        for dense in self.dense.values():
            choice = spread(np.ones((len(dense.gradient), 1)), dense.gather(columns)[:, None])
            hessian += choice.T @ sparse.csr_array(dense.hessian) @ choice
            gradient += choice.T @ dense.gradient
        return hessian, gradient


def numbered(unknown: np.ndarray) -> np.ndarray:
    """Each unknown's column, and −1 elsewhere."""
    return np.where(unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)
