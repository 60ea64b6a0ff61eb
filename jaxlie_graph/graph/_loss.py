"""Robust losses ρ(s) of the squared whitened error s. Each starts as ρ = s."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import ArrayLike, as_float, is_traced
from ._function import FunctionKey
from ._holdings import is_ours

_KEY = "_function_key"  # where a factor's own copy of a loss keeps the meaning of its function


class Loss:
    """A loss of your own: `function(s, scale)` gives ρ for one row, and the cost is ½ Σ ρ.

    ρ must not fall as s grows. `scale` has shape () or (rows,) and is in standard deviations. It
    is a leaf of the graph, and like any array that the function closes over, differentiable.
    """

    function: Callable[[Array, Array], Array]
    scale: Any

    def __init__(self, function: Callable[[Array, Array], Array], scale: ArrayLike = 1.0) -> None:
        if not callable(function):
            raise TypeError(f"a loss needs a function of (s, scale), got {function!r}")
        self.function, self.scale = function, as_float(scale)
        if self.scale.ndim > 1:
            raise ValueError(
                f"a loss's scale must have shape () or (rows,), got {self.scale.shape}"
            )
        if not is_traced(self.scale):
            self.scale = np.array(self.scale)
            if not np.all((self.scale > 0) & np.isfinite(self.scale)):
                raise ValueError(f"a loss's scale must be positive and finite, got {scale}")

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __call__(self, squared_error: ArrayLike) -> Array:
        """ρ(s)."""
        s, key = as_float(squared_error), _kept_key(self)
        return key.use(lambda rho: rho(s, self.scale)) if key else self.function(s, self.scale)

    def __getstate__(self) -> dict[str, Any]:
        """Our own functions are stored by name, so that they are free to move."""
        ours = (name for name, function in _BUILT_IN.items() if function is self.function)
        key, state = _kept_key(self), {k: x for k, x in vars(self).items() if k != _KEY}
        return state | {
            "function": next(ours, None) or (key.for_pickle() if key else self.function)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["function"], str):
            self.function = _BUILT_IN[state["function"]]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(scale={self.scale})"


def _kept_key(loss: Loss) -> FunctionKey | None:
    key = vars(loss).get(_KEY)
    return key if key is not None and key.function is loss.function else None


def key_of(loss: Loss) -> FunctionKey:
    """Its function as it was when its factor was made; or with no factor yet, as it is now."""
    return _kept_key(loss) or FunctionKey(loss.function)


def as_it_is_now(loss: Any) -> Any:
    """A copy for a factor, whose function keeps its present meaning."""
    if not isinstance(loss, Loss) or is_ours(loss.function) or _kept_key(loss):
        return loss
    key, kept = key_of(loss), object.__new__(type(loss))
    vars(kept).update(vars(loss) | {"function": key.function, _KEY: key})
    return kept


def _register(cls: type[Loss]) -> None:
    def rebuild(key: FunctionKey, leaves: Any) -> Loss:
        loss = object.__new__(cls)
        loss.function, (loss.scale,) = key.function, leaves
        vars(loss)[_KEY] = key
        return loss

    name = jax.tree_util.GetAttrKey("scale")
    jax.tree_util.register_pytree_with_keys(
        cls, lambda loss: ([(name, loss.scale)], key_of(loss)), rebuild
    )


_register(Loss)


def _huber(s: Array, c: Array) -> Array:
    inside = s <= c * c
    return jnp.where(inside, s, 2.0 * c * jnp.sqrt(jnp.where(inside, 1.0, s)) - c * c)


def _cauchy(s: Array, c: Array) -> Array:
    return c * c * jnp.log1p(s / (c * c))


def _tukey(s: Array, c: Array) -> Array:
    u = jnp.where(s > c * c, 1.0, s / (c * c))
    return c * c * u * (1.0 - u + u * u / 3.0)


def _geman_mcclure(s: Array, c: Array) -> Array:
    return c * c * s / (c * c + s)


def _dcs(s: Array, c: Array) -> Array:
    return jnp.where(s <= c * c, s, c * c * (3.0 * s - c * c) / (c * c + s))


_BUILT_IN: dict[str, Callable[[Array, Array], Array]] = {
    "huber": _huber,
    "cauchy": _cauchy,
    "tukey": _tukey,
    "geman-mcclure": _geman_mcclure,
    "dcs": _dcs,
}


class Huber(Loss):
    """ρ = s up to the scale c, then 2c√s − c²."""

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        super().__init__(_huber, scale)


class Cauchy(Loss):
    """ρ = c² log(1 + s/c²)."""

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        super().__init__(_cauchy, scale)


class Tukey(Loss):
    """ρ = c² (1 − (1 − s/c²)³) / 3 up to the scale c, and constant beyond."""

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        super().__init__(_tukey, scale)


class GemanMcClure(Loss):
    """ρ = c² s / (c² + s)."""

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        super().__init__(_geman_mcclure, scale)


class DCS(Loss):
    """Dynamic covariance scaling with Φ = c²: the loss whose weight is min(1, 2Φ / (Φ + s))²."""

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        super().__init__(_dcs, scale)
