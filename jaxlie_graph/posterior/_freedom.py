"""Why a covariance or an evidence could not be had: a free direction, or too few digits."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import cast
from ..graph import Numbering, Values, checked_batch, in_own_groups, name_rows
from ..groups import LieGroup, is_manifold
from ..linear import probe, solve_semidefinite
from ..system import Graph, Lowered, System
from ._information import information

_PROJECTIONS = 3  # each takes away what is constrained down to 10⁻¹² of what the last one left
_MOVES = 1e-6  # of a motion of size one: above what rounding leaves in a constrained unknown
_COSTLESS = 1e-12  # the largest ‖Jx‖ of a free motion


class UnderconstrainedError(ValueError):
    """Some direction of the variables changes no error, so their covariance does not exist."""

    free: dict[str, np.ndarray]
    """For each name, the rows that can move freely."""

    def __init__(self, free: dict[str, np.ndarray]) -> None:
        super().__init__(free)
        self.free = free

    def __str__(self) -> str:
        return (
            f"the graph is under-constrained: {name_rows(self.free)} can move without changing the "
            "cost; fix a variable or add a prior"
        )


def too_few_digits(what: str) -> ValueError:
    return ValueError(
        f"{what} needs more precision than float64 has: the graph is ill-conditioned, as a very "
        "long chain with no loop is; add a measurement that ties its far parts together"
    )


def require_finite(finite: Any) -> None:
    if not finite:
        raise ValueError("some errors or Jacobians are not finite; jg.diagnose names the rows")


@jax.jit
def free_unknowns(system: System, values: Values) -> Array:
    """Those in which a random motion survives when all that is constrained is taken from it."""
    matrix, diagonal, _, _, pinned, _ = information(system, values)

    def project(x: Array, _: None) -> tuple[Array, None]:
        constrained = solve_semidefinite(system.executors, matrix, matrix @ x)
        # Once the motion is free, its image is all rounding, and the solve may refuse that.
        return jnp.where(jnp.isnan(constrained), x, x - constrained), None

    motion, _ = lax.scan(project, probe(diagonal), length=_PROJECTIONS)
    costless = matrix.energy(motion) <= _COSTLESS**2 * len(motion)
    moves = costless & (jnp.abs(motion) * jnp.sqrt(diagonal) > _MOVES)
    is_free = system.unknowns() & (moves | (diagonal == 0))
    return is_free if pinned is None else is_free & ~pinned


def rows_of_unknowns(lowered: Lowered, chosen: Any) -> dict[str, np.ndarray]:
    pattern = lowered.pattern
    blocks = np.unique(np.searchsorted(pattern.offsets, np.flatnonzero(chosen), "right") - 1)
    spans = itertools.starmap(slice, itertools.pairwise(pattern.group_starts))
    return Numbering(dict(zip(lowered.system.names, spans, strict=True))).rows(blocks)


def in_float64(function: Callable[[Graph, Values], Array], graph: Graph, values: Values) -> Array:
    """A concrete float32 problem's result, worked out in float64 on the CPU whatever JAX's mode."""

    def widened(part: Any) -> Any:
        wide = cast(jax.tree.map(np.asarray, part), np.float64)
        return wide.normalize() if isinstance(wide, LieGroup) else wide

    graph, values = in_own_groups(graph, values)
    batches = {name: checked_batch(name, batch) for name, batch in values.items()}
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        on_host = jax.tree.map(np.asarray, graph)
        found = np.asarray(function(on_host, jax.tree.map(widened, batches, is_leaf=is_manifold)))
    return jax.device_put(found.astype(np.float32))
