"""A term of the cost that is not a square."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from ..arrays import ArrayLike, PyTree
from ._factor import Factor, factor_pytree
from ._var import Rows


@factor_pytree
class Energy(Factor):
    """Adds the scalar `function(*variables, *data, *shared)` of each row to the cost, as it is.

    It must be smooth, and may have either sign. The solve uses its exact Hessian, which may be
    indefinite, and a constant added to it changes only the cost. All arguments are as for `Factor`.

    >>> import jaxlie_graph as jg
    >>> x = jg.Var("x")
    >>> spring, weight = jg.prior(x[0], 0.0), jg.Energy(lambda z, m: 9.81 * m * z, [x[0]], 0.1)
    >>> round(float(jg.solve(jg.Graph([spring, weight]), {"x": [0.0]}).values["x"][0]), 3)
    -0.981
    """

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        variables: Sequence[Rows],
        *data: PyTree,
        shared: Sequence[PyTree] = (),
        mask: ArrayLike = None,
        name: str | None = None,
    ) -> None:
        super().__init__(function, variables, *data, shared=shared, mask=mask, name=name)

    def __repr__(self) -> str:
        return super().__repr__().replace("Factor", "Energy", 1)

    def replace(self, **changes: Any) -> Self:
        """A copy with other `data`, `shared` or `mask`."""
        if any(changes.get(key) is not None for key in ("noise", "loss")):
            raise TypeError("an energy has no noise and no loss; put them in its function")
        return super().replace(**changes)
