"""What a fixed-lag smoother carries from step to step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import PyTree
from ..graph import Values, count_rows
from ._gaussian import Gaussian
from ._slots import Tracks

State = dict[str, PyTree]


def row_of(tree: PyTree, k: Any) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x)[k], tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """What a `FixedLagSmoother` carries from step to step: a pytree of fixed shape."""

    states: Values
    """For each name, `lag + 1` rows, the oldest first. Those after `newest_row` are unused."""
    constants: Values
    """The estimates of the variables that do not change with time."""
    belief: Gaussian
    """All that is no longer in the window, about its oldest state, the constants and the slots."""
    steps: Array
    """How many have been taken."""
    converged: Array
    """Whether the last step's solve did."""
    _inputs: PyTree  # of the `lag` steps between the rows; with slots, beside their observations
    _tracks: Tracks | None = None

    @property
    def newest_row(self) -> Array:
        """The row of `states` that the last step added."""
        return jnp.minimum(self.steps, count_rows(self.states) - 1)

    @property
    def newest(self) -> State:
        """The filtered state."""
        # At a lag of one, the last row begins as a copy of the first.
        return row_of(self.states, 1 if count_rows(self.states) == 2 else self.newest_row)

    @property
    def oldest(self) -> State:
        """The state `lag` steps back, smoothed by all that came after it."""
        return row_of(self.states, 0)

    @property
    def landmarks(self) -> Values:
        """By the slots' name, an estimate for each. That of an empty slot means nothing."""
        return {} if self._tracks is None else self._tracks.values

    @property
    def values(self) -> Values:
        """The states, the constants and the landmarks: all that the smoother's `graph` is over."""
        return self.states | self.constants | self.landmarks

    @property
    def track_ids(self) -> Array:
        """(slots,): the id of the landmark in each slot, or −1."""
        return jnp.zeros(0, int) if self._tracks is None else self._tracks.ids

    @property
    def dropped(self) -> Array:
        """How many observations so far were left out, mostly because no slot was free."""
        return jnp.zeros_like(self.steps) if self._tracks is None else self._tracks.dropped


def held_by(window: Window) -> tuple[PyTree, Any]:
    """Its inputs, and its `Tracks` or None."""
    return window._inputs, window._tracks  # noqa: SLF001
