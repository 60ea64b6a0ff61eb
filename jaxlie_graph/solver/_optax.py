"""First-order optimisation on manifolds, with optax."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from ..arrays import PyTree
from ..groups import as_own, as_type, given_type, is_curved, tangent_shape, warn_of_flat_groups

if TYPE_CHECKING:
    import optax


def _coordinates(params: PyTree) -> PyTree:
    """Each manifold is at the origin of its own chart."""

    def of(part: Any) -> Any:
        if not is_curved(part):
            return part
        return jnp.zeros(tangent_shape(as_own(part)), jax.tree.leaves(part)[0].dtype)

    return jax.tree.map(of, params, is_leaf=is_curved)


def _retract(part: Any, step: Any) -> Any:
    return as_type(as_own(part).retract(step), given_type(part))


def _place(params: PyTree, coordinates: PyTree) -> PyTree:
    def of(part: Any, x: Any) -> Any:
        return _retract(part, x) if is_curved(part) else x

    return jax.tree.map(of, params, coordinates, is_leaf=is_curved)


def _chart(params: PyTree, moved: PyTree) -> PyTree:
    """The inverse of `_place`."""

    def of(part: Any, x: Any) -> Any:
        return as_own(part).local(as_own(x)) if is_curved(part) else x

    return jax.tree.map(of, params, moved, is_leaf=is_curved)


def on_manifold(
    optimizer: "optax.GradientTransformation",
) -> "optax.GradientTransformationExtraArgs":
    """Make an optax optimiser step groups, and your own manifolds, by `retract`.

    Use the result like any other: give `update` the plain `jax.grad` and the parameters, and pass
    its updates to `optax.apply_updates`. The optimiser sees body-frame tangents in place of each
    group, and keeps its state in them. As a group's "parameters" it sees the sum of the steps so
    far, which is what L-BFGS needs; so weight decay pulls a group towards where it started.

    >>> import jax, optax, jaxlie_graph as jg
    >>> optimizer, turn = jg.on_manifold(optax.sgd(0.5)), jg.SO2.from_radians(1.0)
    >>> gradient = jax.grad(lambda g: 0.5 * g.as_radians() ** 2)(turn)
    >>> updates, _ = optimizer.update(gradient, optimizer.init(turn), turn)
    >>> optax.apply_updates(turn, updates)
    SO2(theta=0.5)
    """
    import optax

    inner = optax.with_extra_args_support(optimizer)

    def with_gradient(state: Any, change: Callable[[PyTree], PyTree]) -> Any:
        """A line search keeps its last gradient for the caller, who knows only parameters."""
        kept = [value for _, value in optax.tree.get_all_with_path(state, "grad")]
        if len(kept) != 1 or kept[0] is None:
            return state
        return optax.tree.set(state, grad=change(kept[0]))

    def update(
        gradients: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("on_manifold needs the parameters: update(gradients, state, params)")
        origin, (inner_state, travelled) = _coordinates(params), state
        _, pull = jax.vjp(lambda x: _place(params, x), origin)
        if "grad" in extra:
            (extra["grad"],) = pull(extra["grad"])
        if "value_fn" in extra:
            function = extra["value_fn"]
            extra["value_fn"] = lambda x, **rest: function(
                _place(params, _subtract(x, travelled)), **rest
            )
        (slopes,) = pull(gradients)
        steps, inner_state = inner.update(
            slopes,
            with_gradient(inner_state, lambda _: slopes),
            jax.tree.map(jnp.add, origin, travelled),
            **extra,
        )

        def over_parameters(slope: PyTree) -> PyTree:
            moved = _place(params, jax.tree.map(jnp.add, origin, steps))
            return jax.vjp(functools.partial(_chart, params), moved)[1](slope)[0]

        inner_state = with_gradient(inner_state, over_parameters)

        def change(part: Any, step: Any) -> Any:
            return _subtract(_retract(part, step), part) if is_curved(part) else step

        def travel(part: Any, so_far: Any, step: Any) -> Any:
            return so_far + step if is_curved(part) else so_far

        travelled = jax.tree.map(travel, params, travelled, steps, is_leaf=is_curved)
        return jax.tree.map(change, params, steps, is_leaf=is_curved), (inner_state, travelled)

    def init(params: PyTree) -> Any:
        warn_of_flat_groups(params, "the tree of parameters")
        origin = _coordinates(params)
        inner_state = with_gradient(
            inner.init(origin), lambda _: jax.tree.map(jnp.zeros_like, params)
        )
        return inner_state, jax.tree.map(jnp.zeros_like, origin)

    return optax.GradientTransformationExtraArgs(init, update)


def _subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, a, b)
