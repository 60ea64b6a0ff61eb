"""A term to second order, without a matrix over its shared variables for each of its rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval

from ..arrays import PyTree
from ..batching import reshaped, vary_like
from ..graph import Values
from ..groups import is_curved
from ..linear import Bordered, Sides, take
from ..rows import is_opaque, map_rows
from . import _derivatives
from ._derivatives import SecondOrder
from ._term import Row, Term

_ROWS_AT_ONCE = 128  # enough to fill vectors on two threads


def is_affine(term: Term, values: Values) -> bool:
    """Whether S is zero, as far as the trace shows: a prior or a difference of arrays, say."""
    row, variables = term.shapes(values)
    code = row.residual.code
    if row.loss is not None or is_curved(variables) or code.reverse_only or is_opaque(code.jaxpr):
        return False

    def slope(at: PyTree, along: PyTree, row: Row) -> Array:
        return jax.jvp(row.error, (at,), (along,))[1]

    jaxpr = jax.make_jaxpr(slope)(variables, variables, row).jaxpr
    return not any(partial_eval.dce_jaxpr(jaxpr, [True])[1][: len(jax.tree.leaves(variables))])


def second_order(
    term: Term, sides: Sides, values: Values, live: Array, weights: Array | None, kernel: bool
) -> SecondOrder:
    """Where slots are shared, a few rows at a time, whose corners are summed as they come."""
    if not sides.shared:
        return term.map(_derivatives.second_order, values, live, weights, kernel=kernel)
    count, arguments = len(term.index), (term.row, term.gather(values), live, weights)
    own, shared = (np.array(side, np.int32) for side in sides)

    def of_row(row: Row, *rest: PyTree) -> tuple[SecondOrder, Array]:
        found = _derivatives.second_order(row, *rest)
        return found._replace(second=found.second[own]), found.second[shared][:, shared]

    def add_rows(total: Array, index: Array) -> tuple[Array, SecondOrder]:
        inside = jnp.minimum(index, count - 1)
        taken = jax.tree.map(lambda x: x if len(x) == 1 else take(x, inside), arguments)
        found, corners = map_rows(of_row, *taken, native=kernel)
        found = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(index), *x.shape[1:])), found)
        return total + jnp.where((index < count)[:, None, None], corners, 0.0).sum(0), found

    steps = -(-count // _ROWS_AT_ONCE)
    indices = np.arange(steps * -(-count // steps), dtype=np.int32).reshape(steps, -1)
    zeros = jnp.zeros((len(shared), len(shared)), jax.tree.leaves(values)[0].dtype)
    corner, parts = lax.scan(add_rows, vary_like(zeros, arguments), jnp.asarray(indices))
    found = jax.tree.map(lambda x: reshaped(x, indices.size, *x.shape[2:])[:count], parts)
    return found._replace(second=Bordered(found.second, corner, sides))
