"""Spreading a batch, or one graph's factors, over many devices and hosts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..arrays import PyTree, as_tree, is_staging, is_traced, repeat_last
from ..graph import Values, require_least_squares
from ..linear import ConjugateGradient
from ..system import Graph, System, lower
from ._loop import search
from ._options import Solver, Unrolled
from ._solution import Solution
from ._solve import checked_solver, finish, solve_traced
from ._state import Outcome, WarmStart
from ._steps import LevenbergMarquardt

_AXIS = "jaxlie_graph_rows"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


def _line(mesh: Mesh | None) -> Mesh:
    """The mesh's devices along one axis."""
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), (_AXIS,))


def _round_up(n: int, mesh: Mesh) -> int:
    return -(-n // mesh.size) * mesh.size


def _place(tree: PyTree, mesh: Mesh) -> PyTree:
    """Make concrete inputs global arrays on the mesh, split by rows where those divide evenly."""

    def put(x: Any) -> Any:
        if is_traced(x) or is_staging():
            return x
        sharding = NamedSharding(mesh, _SPLIT if x.ndim and len(x) % mesh.size == 0 else _WHOLE)
        if isinstance(x, jax.Array) and len(x.sharding.device_set) > 1:
            return jax.device_put(x, sharding)
        return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)

    return jax.tree.map(put, tree)


def map_sharded(function: Callable[..., PyTree], mesh: Mesh | None = None) -> Callable[..., PyTree]:
    """Like `jax.jit(jax.vmap(function))`, with the batch split over the mesh's devices.

    All arguments are batched along their first axis, whose size can be anything. The mesh is all
    devices by default. With several processes, each passes the whole batch (or global arrays) and
    gets the whole result.
    """
    line = _line(mesh)
    mapped = jax.shard_map(
        jax.vmap(function), mesh=line, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False
    )

    @jax.jit
    def run(*batches: PyTree) -> PyTree:
        n = len(jax.tree.leaves(batches)[0])
        results = mapped(*jax.tree.map(lambda x: repeat_last(x, _round_up(n, line)), batches))
        results = jax.tree.map(lambda x: x[:n], results)
        if jax.process_count() > 1:
            return jax.lax.with_sharding_constraint(results, NamedSharding(line, _WHOLE))
        return results

    def call(*batches: PyTree) -> PyTree:
        batches = tuple(map(as_tree, batches))
        sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(batches)}
        if len(sizes) != 1 or sizes & {(), (0,)}:
            raise ValueError(
                f"every argument needs one non-empty leading axis, got sizes {sorted(sizes)}"
            )
        return run(*_place(batches, line))

    return call


@dataclasses.dataclass(frozen=True)
class _ShardedSearch:
    mesh: Mesh

    def __call__(self, solver: Solver, system: System, start: Values, warm: WarmStart) -> Outcome:
        system = dataclasses.replace(system, axis_name=_AXIS)
        specs = jax.tree.map(lambda x: _SPLIT if len(x) > 1 else _WHOLE, system), _WHOLE
        local = functools.partial(search, solver, warm=warm)
        return jax.shard_map(
            local, mesh=self.mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False
        )(system, start)


def solve_sharded(
    graph: Graph, values: Values, solver: Solver | None = None, *, mesh: Mesh | None = None
) -> Solution:
    """`solve`, with the rows of every factor split over the mesh's devices, all by default.

    The values are on every device, and each product of the conjugate gradients ends in one sum
    over the mesh. With several processes, each passes the same graph and gets the whole solution.
    """
    require_least_squares(graph, "solve_sharded")
    solver = checked_solver(solver or LevenbergMarquardt(linear_solver=ConjugateGradient()))
    if not isinstance(solver.linear_solver, ConjugateGradient):
        raise ValueError("a sharded graph needs linear_solver=jg.ConjugateGradient()")
    if isinstance(solver.derivative, Unrolled):
        raise ValueError("a sharded graph is differentiated implicitly, not with Unrolled")
    line, analytic = _line(mesh), solver.jacobians == "analytic"
    lowered = lower(graph, values, solver.linear_solver, analytic=analytic, pad=False)
    # XLA can split only its own operations, and the derivative rule relies on that.
    system = dataclasses.replace(lowered.system, kernel=False)
    system = system.padded([_round_up(len(term.index), line) for term in system.terms])
    placed = _place((system, lowered.values), line)
    found = solve_traced(_ShardedSearch(line), solver, *placed, WarmStart())
    return finish(dataclasses.replace(lowered, device=None), values, found)
