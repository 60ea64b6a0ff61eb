"""B-splines on groups and arrays, and factors at any time along them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import ArrayLike, PyTree, as_float, as_tree, checked_pytree, is_numbers, is_traced
from ..graph import Equality, Factor, Inequality, Rows, Var, count_rows
from ..groups import LieGroup, as_own, as_type, describe, given_type, is_manifold, parts
from ..storage import stored_as
from ._blend import blend

# Up to this many segments, comparisons find the right one. They run on the tape, and a cast not.
_FEW_SEGMENTS = 64
_COARSE = 0.1  # the share of a spacing that the rounding of times must not exceed
_ROUNDINGS = 4  # by which a time may miss an end of the spline


@checked_pytree("knots", "start", "spacing")
@dataclasses.dataclass(frozen=True, eq=False)
class Spline:
    """A uniform, cumulative B-spline. It is a pytree, and passes near its knots, not through them.

    Attributes:
        knots: A batch (n, ...) of any group, an array (n, ...), or a dict or tuple of those;
            or a list of n knots. Neighbours must be less than a half turn apart.
        start: The first time that it covers, in any unit. A cubic's knot k belongs to the time
            start + (k − 1) spacing.
        spacing: The time between knots. n knots cover n − degree spacings.
        degree: 1 is geodesic between knots, and 3 has a continuous acceleration.
        extrapolate: Whether the first and last segments go on. If not, a time outside is an
            error, or if it is traced, gives NaN.

    >>> line = Spline([0.0, 1.0, 2.0, 3.0, 4.0], start=0.0, spacing=0.5)
    >>> round(float(line(0.25)), 4), round(float(line.velocity(0.25)), 4), line.end
    (1.5, 2.0, 1.0)
    """

    knots: Any
    start: ArrayLike = 0.0
    spacing: ArrayLike = 0.1
    degree: int = 3
    _: dataclasses.KW_ONLY
    extrapolate: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.degree, int | np.integer) or self.degree < 1:
            raise ValueError(f"degree must be a positive integer, got {self.degree!r}")
        knots = jax.tree.map(as_float, as_tree(_stacked(self.knots)))
        pieces = parts(as_own(knots))
        for piece in pieces:
            if is_manifold(piece) and not isinstance(piece, LieGroup):
                raise TypeError(f"knots must be groups or arrays, got {describe(piece)}")
        counts = {piece.shape[0] if piece.shape else 0 for piece in pieces}
        if len(counts) != 1 or min(counts) <= self.degree:
            raise ValueError(
                f"a spline of degree {self.degree} needs at least {self.degree + 1} knots, along "
                f"one leading axis; got shapes {[piece.shape for piece in pieces]}"
            )
        start, spacing = (x if is_traced(x) else _number(x) for x in (self.start, self.spacing))
        if jnp.shape(start) or not (is_traced(start) or np.isfinite(start)):
            raise ValueError(f"start must be one finite time, got {self.start!r}")
        if jnp.shape(spacing) or not (is_traced(spacing) or 0 < spacing < np.inf):
            raise ValueError(f"spacing must be one positive time, got {self.spacing!r}")
        vars(self).update(knots=knots, start=start, spacing=spacing)

    @property
    def _segments(self) -> int:
        return count_rows(self.knots) - self.degree

    @property
    def end(self) -> ArrayLike:
        """The last time that it covers."""
        return self.start + self._segments * self.spacing

    @property
    def knot_times(self) -> ArrayLike:
        """The time (n,) at which each knot weighs most. A path sampled there is a good guess."""
        places = np.arange(count_rows(self.knots)) - (self.degree - 1) / 2
        return self.start + self.spacing * places

    def replace(self, **changes: Any) -> Self:
        """A copy with other `knots`, such as a solve's, or with any other field changed."""
        return dataclasses.replace(self, **changes)

    def __call__(self, t: ArrayLike) -> Any:
        """The values at times of any shape, whose axes come first."""
        return as_type(self._derivative(t, 0), given_type(self.knots))

    def velocity(self, t: ArrayLike) -> Any:
        """For a group, the body's twist v (..., tangent_dim), with ġ = g hat(v)."""
        return self._derivative(t, 1)

    def acceleration(self, t: ArrayLike) -> Any:
        """The derivative of `velocity`, so for a group also in the body's frame.

        On SE3, the acceleration of the body's origin is its linear part plus ω × v.
        """
        return self._derivative(t, 2)

    def _place(self, t: ArrayLike, margin: ArrayLike = 0.0) -> tuple[Any, Any]:
        """Spacings from the start, and whether they are inside by the margin.

        Concrete times are subtracted in float64, since stamps are long.
        """
        if is_traced((t, self.start, self.spacing)):
            t = jnp.asarray(as_float(t))
            eps = float(jnp.finfo(t.dtype).eps)
        else:
            eps = float(np.finfo(np.result_type(np.asarray(t), 1.0)).eps)
            t = np.asarray(t, np.float64)
        rounding = eps * (abs(self.start) + abs(self.end))
        slack, resolves = _ROUNDINGS * rounding - margin, rounding <= _COARSE * self.spacing
        if not is_traced(resolves) and not resolves:
            raise ValueError(
                f"times near {self.end:.9g} are too coarse in this precision for a spacing of "
                f"{self.spacing:g}; subtract the first stamp from them and from `start`"
            )
        is_inside = ((t >= self.start - slack) & (t <= self.end + slack)) | self.extrapolate
        is_inside &= resolves
        if not isinstance(t, Array) and not is_inside.all():
            within = f", by at least {margin:.9g}" if margin else ""
            raise ValueError(
                f"the time {t[~is_inside].flat[0]:.15g} is not within the spline's, from "
                f"{self.start:.15g} to {self.end:.15g}{within}; add knots, or pass extrapolate=True"
            )
        return (t - self.start) / self.spacing, is_inside

    def _derivative(self, t: ArrayLike, order: int) -> Any:
        place, is_inside = self._place(t)
        segment = _floor(place, self._segments - 1)
        fraction = place - segment.astype(place.dtype)
        if isinstance(place, Array):  # a product, so that derivatives outside are NaN too
            fraction *= jnp.where(is_inside, 1.0, jnp.full_like(fraction, np.nan))
        knots = as_own(self.knots)
        return _evaluate(knots, segment, as_float(fraction), self.spacing, self.degree, order)

    def factor(
        self,
        residual: Callable[..., ArrayLike],
        knots: Var,
        times: ArrayLike,
        *data: PyTree,
        variables: Sequence[Rows] = (),
        time_offset: Rows | None = None,
        max_offset: float | None = None,
        **options: Any,
    ) -> Factor:
        """Rows of errors `residual(sample, *variables, *data, *shared)`, one at each time.

        The spline gives the timing and the number of knots. Each row reads only the knots near its
        time, so the problem is sparse.

        Args:
            residual: The function of one row. `sample` is a `SplineSample`.
            knots: The variable whose values are the knots.
            times: (rows,). Concrete ones may be long stamps, even in float32.
            *data: As for `Factor`.
            variables: Others that the rows read, such as `[bias[0]]`.
            time_offset: Rows of a variable of one number, which is added to the times.
            max_offset: The largest size that it may have. A row then reads all the knots that it
                can reach, and beyond those its error is NaN.
            **options: `shared`, `noise`, `loss`, `mask` and `name`, as for `Factor`.
        """
        others = variables, time_offset, max_offset
        return self._rows(Factor, residual, knots, times, data, *others, **options)

    def equality(
        self,
        function: Callable[..., ArrayLike],
        knots: Var,
        times: ArrayLike,
        *data: PyTree,
        **as_factor: Any,
    ) -> Equality:
        """The function must be zero at each time. The arguments are as for `factor`."""
        return self._rows(Equality, function, knots, times, data, **as_factor)

    def inequality(
        self,
        function: Callable[..., ArrayLike],
        knots: Var,
        times: ArrayLike,
        *data: PyTree,
        **as_factor: Any,
    ) -> Inequality:
        """The function must be at most zero at each time. The arguments are as for `factor`."""
        return self._rows(Inequality, function, knots, times, data, **as_factor)

    def _rows(
        self,
        make: Any,
        function: Callable[..., ArrayLike],
        knots: Var,
        times: ArrayLike,
        data: Sequence[PyTree],
        variables: Sequence[Rows] = (),
        time_offset: Rows | None = None,
        max_offset: float | None = None,
        shared: Sequence[PyTree] = (),
        **options: Any,
    ) -> Any:
        if not isinstance(knots, Var):
            raise TypeError(
                f'knots must be a whole variable, such as jg.Var("knot"); got {knots!r}'
            )
        if not callable(function) or not isinstance(shared, tuple | list):
            raise TypeError("expected a function of a sample, and `shared` as a tuple")
        if (time_offset is None) != (max_offset is None) or not 0 <= (max_offset or 0) < np.inf:
            raise ValueError("time_offset and max_offset, a positive time, must be given together")
        if max_offset and is_traced(self.spacing):
            raise TypeError("with a time offset, the spacing must not be traced")
        reach = max_offset / self.spacing if max_offset else 0.0
        if (mask := options.get("mask")) is not None and not is_traced((times, mask, self.end)):
            times = np.where(mask, times, (self.start + self.end) / 2)  # a masked row's may be any
        place, is_inside = self._place(times, max_offset or 0.0)
        if not self.extrapolate:  # a row knows too little to tell rounding from being outside
            xp = jnp if isinstance(place, Array) else np
            rounding = xp.where(is_inside, place - xp.clip(place, 0, self._segments), 0.0)
            place = place - (lax.stop_gradient(rounding) if xp is jnp else rounding)
        segments = min(1 + math.ceil(2 * reach), self._segments)
        first = _floor(place - reach, self._segments - segments)
        window = [knots[first + k] for k in range(segments + self.degree)]
        timing = self.degree, self.extrapolate, len(window), time_offset is not None, len(variables)
        return make(
            functools.partial(_at_row, function, *timing),
            [*window, *([] if time_offset is None else [time_offset]), *variables],
            (place - first.astype(place.dtype)) * self.spacing,
            *data,
            shared=(*shared, as_float(self.spacing)),
            **{"name": getattr(function, "__name__", "spline")} | options,
        )


class SplineSample:
    """A spline at one time. Each of its three parts is computed only if it is read."""

    def __init__(self, spline: Spline, t: ArrayLike) -> None:
        self._spline, self._t = spline, t

    @property
    def value(self) -> Any:
        """`spline(t)`."""
        return self._spline(self._t)

    @property
    def velocity(self) -> Any:
        """`spline.velocity(t)`."""
        return self._spline.velocity(self._t)

    @property
    def acceleration(self) -> Any:
        """`spline.acceleration(t)`."""
        return self._spline.acceleration(self._t)


@stored_as("function of a spline")
def _at_row(
    function: Callable[..., ArrayLike],
    degree: int,
    extrapolate: bool,
    knot_count: int,
    has_offset: bool,
    variable_count: int,
    *arguments: Any,
) -> ArrayLike:
    """The arguments are knots, any offset, other variables, the time, data, the spacing."""
    knots = jax.tree.map(lambda *rows: jnp.stack(rows), *arguments[:knot_count])
    *rest, spacing = arguments[knot_count:]
    offset = rest.pop(0).reshape(()) if has_offset else 0.0
    t = rest.pop(variable_count) + offset
    piece = Spline(knots, 0.0, spacing, degree, extrapolate=extrapolate)
    return function(SplineSample(piece, t), *rest)


def _stacked(knots: Any) -> Any:
    """A list is a knot an item, as a list of numbers is."""
    if not isinstance(knots, list) or not knots or is_numbers(knots):
        return knots
    try:
        return jax.tree.map(lambda *rows: jnp.stack(rows), *map(as_tree, knots))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the knots in a list must be alike; for a product, use a tuple ({error})"
        ) from None


def _number(x: ArrayLike) -> Any:
    """A Python float, which keeps all its digits whatever JAX's precision."""
    return np.asarray(x, np.float64)[()].item() if np.ndim(x) == 0 else np.asarray(x)


def _floor(place: Any, last: int) -> Any:
    """The whole part, from 0 to `last`."""
    if not isinstance(place, Array):
        return np.clip(np.floor(np.nan_to_num(place)), 0, last).astype(np.int32)
    if last >= _FEW_SEGMENTS:
        return jnp.clip(jnp.floor(place), 0, last).astype(np.int32)
    wholes = np.arange(1, last + 1, dtype=place.dtype).reshape(last, *[1] * place.ndim)
    return jnp.sum(place[None] >= wholes, axis=0, dtype=np.int32)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _evaluate(
    knots: PyTree, segment: Array, fraction: Array, spacing: Array, degree: int, order: int
) -> PyTree:
    def of_part(part: Any) -> Any:
        window = [part[segment + k] for k in range(degree + 1)]
        found = blend(window, fraction, order)
        return found / jnp.asarray(spacing, found.dtype) ** order if order else found

    return jax.tree.map(of_part, knots, is_leaf=is_manifold)
