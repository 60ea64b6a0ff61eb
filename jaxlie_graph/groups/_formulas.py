"""The few formulas that each group supplies. `LieGroup` derives the rest from them."""

import abc

from jax import Array

from ._components import Parts


class Formulas(abc.ABC):
    """All take stored parameters or tangents, and check nothing."""

    # On lists of components.

    @staticmethod
    @abc.abstractmethod
    def _exp(v: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _log(g: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _inverse(g: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _compose(g: Parts, h: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _apply(g: Parts, p: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _exp_first_order(v: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _bracket(u: Parts, v: Parts) -> Parts: ...

    # Groups with a translation override these two to subtract positions before rotating them,
    # which keeps the digits of nearby poses far from the origin.

    @classmethod
    def _between(cls, g: Parts, h: Parts) -> Parts:
        return cls._compose(cls._inverse(g), h)

    @classmethod
    def _apply_inverse(cls, g: Parts, p: Parts) -> Parts:
        return cls._apply(cls._inverse(g), p)

    # On arrays.

    @staticmethod
    @abc.abstractmethod
    def _as_matrix(g: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _from_matrix(m: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _hat(v: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _vee(m: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _adjoint(g: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _left_jacobian(v: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _left_jacobian_inverse(v: Array) -> Array: ...
