"""The factors of all of a window's steps, from a function of one that is traced a few times."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..arrays import PyTree, is_traced, namespace
from ..graph import Factor, Rows, structure_of, whitener_of, with_variables
from ._window import row_of

OfStep = Callable[[int, PyTree], list[Factor]]  # from the earlier state's row, and the inputs


def _parts(factor: Factor) -> dict[str, Any]:
    leaves = {key: getattr(factor, key) for key in ("data", "shared", "noise", "loss", "mask")}
    return leaves | {"index": [variable.index for variable in factor.variables]}


class _Probe:
    """One step's factors, as a trace shows them."""

    def __init__(self, of_step: OfStep, row: int, inputs: PyTree, moving: Collection[str]) -> None:
        def leaves(inputs: PyTree) -> list[Any]:
            factors = of_step(row, inputs)
            # All but the indices, which are compared as if this were the first step.
            self.structures = [dataclasses.replace(structure_of(f), indices=None) for f in factors]  # type: ignore[arg-type]
            parts = list(map(_parts, factors))
            for own, factor in zip(parts, factors, strict=True):
                own["index"] = [v.index - row * (v.name in moving) for v in factor.variables]
            found, self.nesting = jax.tree.flatten(parts)
            return found

        self.closed = jax.make_jaxpr(leaves)(inputs)

    def is_like(self, other: "_Probe") -> bool:
        """Not if a function closes over the inputs, or anything but an index depends on the row."""

        def same(a: Any, b: Any) -> bool:
            return a is b if is_traced((a, b)) else np.array_equal(a, b)

        if (self.structures, self.nesting) != (other.structures, other.nesting):
            return False
        texts = {str(probe.closed.jaxpr) for probe in (self, other)}
        return len(texts) == 1 and all(map(same, self.closed.consts, other.closed.consts))

    def varying(self) -> list[bool]:
        """For each leaf, whether it depends on the inputs."""
        jaxpr = self.closed.jaxpr
        reached = set(jaxpr.invars)

        def varies(x: Any) -> bool:
            return not isinstance(x, Literal) and x in reached

        for eqn in jaxpr.eqns:
            reached.update(eqn.outvars if any(map(varies, eqn.invars)) else ())
        return list(map(varies, jaxpr.outvars))


def _repeated(
    factor: Factor,
    parts: dict[str, Any],
    varies: dict[str, Any],
    steps: int,
    moving: Collection[str],
) -> Factor:
    """`parts` are the factor's, with a leading axis of steps where `varies` says so."""
    count = len(factor)

    def rows(leaf: Any, has_steps: bool, has_rows: bool = True) -> Any:
        if not (has_steps or has_rows):
            return leaf
        leaf = leaf if has_steps else leaf[None]
        leaf = leaf if has_rows else leaf[:, None]
        whole = namespace(leaf).broadcast_to(leaf, (steps, count, *leaf.shape[2:]))
        return whole.reshape(steps * count, *leaf.shape[2:])

    def spread(key: str, has_rows: Any = True) -> Any:
        return jax.tree.map(lambda x, v: rows(x, v, bool(has_rows)), parts[key], varies[key])

    shift = np.repeat(np.arange(steps, dtype=np.int32), count)
    pairs = zip(factor.variables, spread("index"), strict=True)
    return with_variables(
        factor,
        [Rows(v.name, index + shift if v.name in moving else index) for v, index in pairs],
        data=spread("data"),
        mask=spread("mask"),
        noise=spread("noise", factor.noise and whitener_of(factor.noise).per_row),
        loss=spread("loss", factor.loss and factor.loss.scale.ndim),
    )


def _while_in_use(factor: Factor, is_in_use: Any) -> Factor:
    """`is_in_use` has an entry for each step that the factor's rows are of."""
    in_use = jnp.repeat(is_in_use, len(factor) // len(is_in_use))
    return factor.replace(mask=in_use if factor.mask is None else in_use & factor.mask)


def factors_of_steps(
    of_step: OfStep, inputs: PyTree, is_in_use: Any, moving: Collection[str]
) -> list[Factor]:
    """For inputs and flags with a leading axis of steps. `moving` variables have a row a step."""
    steps, first = len(is_in_use), row_of(inputs, 0)
    if steps > 1 and is_traced(inputs):
        probe, last = (_Probe(of_step, row, first, moving) for row in (0, steps - 1))
        if probe.is_like(last):
            varies = jax.tree.unflatten(probe.nesting, flags := probe.varying())
            if not any(jax.tree.leaves([own["shared"] for own in varies])):
                factors = of_step(0, first)

                def varying(inputs: PyTree) -> list[Any]:
                    leaves = jax.tree.leaves(list(map(_parts, of_step(0, inputs))))
                    return [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]

                found = iter(jax.vmap(varying, axis_size=steps)(inputs))
                parts = jax.tree.map(
                    lambda x, v: next(found) if v else x, list(map(_parts, factors)), varies
                )
                each = zip(factors, parts, varies, strict=True)
                return [_while_in_use(_repeated(*x, steps, moving), is_in_use) for x in each]
    return [
        _while_in_use(factor, is_in_use[k : k + 1])
        for k in range(steps)
        for factor in of_step(k, row_of(inputs, k))
    ]
