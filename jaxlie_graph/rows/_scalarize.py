"""Evaluating a jaxpr on arrays of scalar nodes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _cells, _loops
from ._indexing import ACCESSES, access_of
from ._jaxprs import bind, body_of, calls_out, interpret, primitives_in, scan_of
from ._long_arrays import MOST_DENSE_WORK, is_large_product, most_nodes, product_depth
from ._nodes import MAX_ELEMENTS, Algebra, NodeAlgebra, Numbers, Tangents, UnsupportedError
from ._rules import RULES, Rule, parameters, select
from ._values import Ahead, Declined, Taped, Value, ahead, twin_of

SEEDS = "jaxlie_graph.seeds"  # the name of constant tangents whose zeros are structural
IDENTITIES = {"optimization_barrier", "stop_gradient", "copy", "device_put", "name"}
IDENTITIES |= {"pvary", "reshard"}
_KINDS = {np.dtype(bool): "b", np.dtype("f4"): "f", np.dtype("f8"): "f"}
_KINDS |= {np.dtype(f"{sign}{size}"): "i" for sign in "iu" for size in (1, 2, 4, 8)}
# Indexing by an integer column tries every position; past this many tries, XLA is quicker.
_MAX_CHOICES = 4096
_TOO_DENSE = "of a large matrix, which is quicker there"


class Scalarizer:
    """Records jaxprs for a tape of one precision. `feeds` lists the arrays that the tape reads.

    Heavy work that depends only on the `shared` arguments is left to XLA, which does it once.
    """

    def __init__(self, dtype: np.dtype, shared: frozenset[int] = frozenset()) -> None:
        self.nodes = NodeAlgebra()
        self.feeds: dict[Ahead, Taped] = {}
        self.met_heavy_work = False  # if not, the recording is the same whatever is shared
        self.dense_work = 0  # nodes that products with large matrices took
        self.equations = 0  # that were recorded
        self._tangents = Tangents(self.nodes)
        self._shared = shared
        self._dtype = dtype
        self._whole = 2.0 ** (np.finfo(dtype).nmant + 1)  # smaller integers are held exactly
        self._special: dict[str, Callable[..., Any]] = {
            "cond": self._cond,
            "convert_element_type": self._convert,
            "iota": _iota,
            "scan": self._scan,
            "select_n": self._select,
            **dict.fromkeys(ACCESSES, self._indexed),
        }

    def argument(self, number: int, aval: Any) -> Value:
        value = Ahead(None, number, frozenset([number]))
        return self.taped(value, aval) if aval.dtype in (self._dtype, np.bool_) else value

    def taped(self, value: Value, aval: Any, tangent: bool = False) -> Taped:
        """The zeros of a constant that is a `tangent`, or meets one, are structural."""
        if isinstance(value, Taped):
            return value
        if isinstance(value, Declined):
            raise UnsupportedError(value.reason)
        kind = _KINDS.get(aval.dtype)
        if kind is None:
            raise UnsupportedError(f"values of dtype {aval.dtype}")
        if isinstance(value, np.ndarray):
            held = value.astype(self._dtype)
            bound = float(np.abs(held).max(initial=0)) if kind != "f" else math.inf
            e = self._tangents if tangent else self.nodes
            return Taped(e.constant(held), bound, tangent=tangent, twin=value)
        if value not in self.feeds:
            bound = {"b": 1.0, "i": 256.0**aval.dtype.itemsize}.get(kind, math.inf)
            twin = value if value.inputs <= self._shared else None
            nodes = self.nodes.input(len(self.feeds), aval.shape)
            self.feeds[value] = Taped(nodes, bound, twin=twin)
        return self.feeds[value]

    def evaluate(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        return interpret(closed, arguments, self.equation, constant)

    def equation(self, eqn: Any, xs: list[Value]) -> Sequence[Value]:
        name, count = eqn.primitive.name, len(eqn.outvars)
        if eqn.effects:
            raise UnsupportedError(name)
        if name in IDENTITIES:
            is_seed = name == "name" and eqn.params["name"] == SEEDS and type(xs[0]) is np.ndarray
            return [self.taped(xs[0], eqn.invars[0].aval, tangent=True)] if is_seed else xs
        if (body := body_of(eqn)) is not None:
            return self.evaluate(body, xs)
        types = set(map(type, xs))
        if Declined in types:
            return [next(x for x in xs if isinstance(x, Declined))] * count
        if Taped in types:
            return self._on_tape(eqn, xs)
        results = None if Ahead in types else self._attempt(eqn, xs)
        if results is None or isinstance(results, Declined):
            return ahead(functools.partial(bind, eqn), xs, count)
        return results

    def _on_tape(self, eqn: Any, xs: list[Value]) -> Sequence[Value]:
        self.equations += 1
        if len(self.nodes) > most_nodes(self.equations):
            raise UnsupportedError("very long arrays, which it compiles sooner")
        twins = self._twins(eqn, xs) if self._shared else None
        if _is_heavy(eqn):
            self.met_heavy_work = True
            if twins is not None:
                return twins
        results = self._attempt(eqn, xs)
        if isinstance(results, Declined):
            self.met_heavy_work = True
            return twins or [results] * len(eqn.outvars)
        if twins is not None:
            for result, twin in zip(results, twins, strict=True):
                if isinstance(result, Taped) and result.twin is None:
                    result.twin = twin
        return results

    def _twins(self, eqn: Any, xs: list[Value]) -> list[Ahead] | None:
        """The equation's results by XLA, if all rows share its operands."""
        operands = [*map(twin_of, xs)]
        for x in operands:
            if x is None or (type(x) is Ahead and not x.inputs <= self._shared):
                return None
        return ahead(functools.partial(bind, eqn), operands, len(eqn.outvars))

    def _attempt(self, eqn: Any, xs: list[Value]) -> Sequence[Value] | Declined:
        try:
            results = self._admitted(eqn, xs)
        except UnsupportedError as error:
            return Declined(f"{eqn.primitive.name} ({error})")
        return Declined(eqn.primitive.name) if results is None else results

    def _admitted(self, eqn: Any, xs: list[Any]) -> Sequence[Value] | None:
        name = eqn.primitive.name
        if name not in RULES and name not in self._special:
            return None
        for var in eqn.outvars:
            if var.aval.dtype not in _KINDS:
                raise UnsupportedError(f"values of dtype {var.aval.dtype}")
            if math.prod(var.aval.shape) > MAX_ELEMENTS:
                raise UnsupportedError("an array too large for one row")
        if name in self._special:
            return self._special[name](eqn, *xs)
        if name in ("div", "rem") and eqn.outvars[0].aval.dtype.kind == "i":
            return [self._divide_integers(eqn, *xs)]
        rule = RULES[name]
        found = parameters(rule.function, eqn)
        if found is None:
            raise UnsupportedError("with these parameters")
        if rule.kinds is not None:
            return self._arithmetic(eqn, rule, found, xs)
        e, arrays, wrap = self._operands(eqn.invars, xs)
        moved = rule.function(e, *arrays, **found)
        return [*map(wrap, moved)] if eqn.primitive.multiple_results else [wrap(moved)]

    def _operands(self, variables: Any, xs: Sequence[Value]) -> tuple[Algebra, list[Any], Any]:
        """An algebra, the values as its arrays, and what makes a value of a choice among them."""
        if all(type(x) is np.ndarray for x in xs):
            dtype = variables[0].aval.dtype
            e: Algebra = Numbers(dtype)
            return e, [*map(e.constant, xs)], lambda y: np.asarray(y, dtype)
        e, held = self._held(variables, xs)
        bound, tangent = max(x.bound for x in held), e is self._tangents
        return e, [x.nodes for x in held], lambda y: Taped(np.asarray(y), bound, tangent=tangent)

    def _held(self, variables: Any, xs: Sequence[Value]) -> tuple[Algebra, list[Taped]]:
        """The values on the tape, and the algebra that suits them."""
        tangent = any(type(x) is Taped and x.tangent for x in xs)
        held = [self.taped(x, var.aval, tangent) for x, var in zip(xs, variables, strict=True)]
        return self._tangents if tangent else self.nodes, held

    def _require_exact(self, x: Taped, dtype: np.dtype) -> None:
        if _KINDS[dtype] == "i" and x.bound >= self._whole:
            raise UnsupportedError(f"integers that may be too large for {self._dtype}")
        if _KINDS[dtype] == "f" and dtype != self._dtype:
            raise UnsupportedError(f"{dtype} within {self._dtype}")

    def _arithmetic(self, eqn: Any, rule: Rule, found: Any, xs: list[Any]) -> list[Value]:
        given, out = eqn.invars[0].aval.dtype, eqn.outvars[0].aval
        for var in eqn.invars:
            # A whole exponent is the one operand whose dtype may differ from the others'.
            is_exponent = eqn.primitive.name == "pow" and var.aval.dtype.kind == "i"
            if not is_exponent and _KINDS.get(var.aval.dtype, "?") not in (rule.kinds or ""):
                raise UnsupportedError(f"of {var.aval.dtype}")
            if out.dtype not in (given, np.bool_) or not (is_exponent or var.aval.dtype == given):
                raise UnsupportedError("of mixed dtypes")
        if all(type(x) is np.ndarray for x in xs):
            e: Algebra = Numbers(given)
            return [np.asarray(rule.function(e, *map(e.constant, xs), **found), out.dtype)]
        e, held = self._held(eqn.invars, xs)
        for x, var in zip(held, eqn.invars, strict=True):
            self._require_exact(x, var.aval.dtype)
        before = len(self.nodes)
        if (is_dense := is_large_product(eqn)) and out.size * product_depth(eqn) > 4 * MAX_ELEMENTS:
            raise UnsupportedError(_TOO_DENSE)
        nodes = _as_xla_rewrites(e, eqn.primitive.name, xs, held, out)
        if nodes is None:
            nodes = rule.function(e, *(x.nodes for x in held), **found)
        if is_dense:
            self.dense_work += len(self.nodes) - before
            if self.dense_work > MOST_DENSE_WORK:
                raise UnsupportedError(_TOO_DENSE)
        is_truth = out.dtype == np.bool_
        result = Taped(nodes, 1.0 if is_truth else math.inf, tangent=e is self._tangents)
        if rule.growth is not None and _KINDS[out.dtype] == "i":
            result.bound = rule.growth(held[0].nodes.size, *(x.bound for x in held))
            if out.dtype.kind == "u" or result.bound > np.iinfo(out.dtype).max:
                raise UnsupportedError("integers that may wrap around")
            self._require_exact(result, out.dtype)
        return [result]

    def _divide_integers(self, eqn: Any, a: Value, b: Value) -> Value:
        """Towards zero, as XLA does."""
        if not isinstance(b, np.ndarray) or (b <= 0).any():
            raise UnsupportedError("of integers, by what may not be positive")
        wants_rest = eqn.primitive.name == "rem"
        if isinstance(a, np.ndarray):
            rest = np.fmod(a, b)
            return np.asarray(rest if wants_rest else (a - rest) // b)
        e, (x, y) = self._held(eqn.invars, [a, b])
        for operand in (x, y):
            self._require_exact(operand, b.dtype)
        rest = e("rem", x.nodes, y.nodes)
        if wants_rest:
            return Taped(rest, min(x.bound, y.bound))
        return Taped(e("div", e("sub", x.nodes, rest), y.nodes), x.bound)

    def _convert(self, eqn: Any, x: Any) -> list[Value] | None:
        given, wanted = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
        kinds, e = _KINDS.get(given, "?") + _KINDS[wanted], self.nodes
        if parameters(_conversion, eqn) is None:
            return None
        if isinstance(x, np.ndarray):  # XLA saturates where NumPy does not
            return None if kinds == "fi" else [x.astype(wanted)]
        if given == wanted:
            return [x]
        if kinds in ("bf", "bi"):
            return [Taped(x.nodes, 1.0, mask=x)]
        if kinds == "ib" or (kinds == "fb" and given == self._dtype):
            zero = e.constant(0)
            return [Taped(e("eq", e("eq", x.nodes, zero), zero), 1.0)]
        if kinds == "ff" and wanted == self._dtype:
            return [Taped(x.nodes, tangent=x.tangent)]
        if kinds == "if" and wanted == self._dtype:  # integers have no -0
            return [Taped(e("add", x.nodes, e.constant(0)))]
        if kinds == "ii" and wanted.kind == "i" and x.bound < np.iinfo(wanted).max:
            return [x]
        raise UnsupportedError(f"from {given} to {wanted}")

    def _choose(self, which: Value, aval: Any, variables: Any, cases: Sequence[Value]) -> Value:
        if isinstance(which, np.ndarray):
            _, arrays, wrap = self._operands(variables, cases)
            return wrap(np.choose(which.astype(int), arrays, mode="clip"))
        condition = self.taped(which, aval).nodes
        e, held = self._held(variables, cases)
        arrays, bound = [x.nodes for x in held], max(x.bound for x in held)
        is_either = aval.dtype == np.bool_ and len(cases) == 2
        nodes = (
            e("select", condition, *arrays[::-1]) if is_either else select(e, condition, *arrays)
        )
        return Taped(nodes, bound, tangent=e is self._tangents)

    def _select(self, eqn: Any, which: Value, *cases: Value) -> list[Value] | None:
        if eqn.params:
            return None
        return [self._choose(which, eqn.invars[0].aval, eqn.invars[1:], cases)]

    def _cond(self, eqn: Any, which: Value, *xs: Value) -> list[Value] | None:
        """Every branch runs, as under `vmap`."""
        if set(eqn.params) != {"branches"}:
            return None
        for name in frozenset[str]().union(*map(primitives_in, eqn.params["branches"])):
            if name == "while" or calls_out(name):  # XLA might run it ahead, where it must not run
                raise UnsupportedError("around a loop or a callback")
        branches = [self.evaluate(branch, xs) for branch in eqn.params["branches"]]
        return [
            self._choose(which, eqn.invars[0].aval, [var] * len(cases), cases)
            for var, *cases in zip(eqn.outvars, *branches, strict=True)
        ]

    def _scan(self, eqn: Any, *xs: Value) -> list[Value] | None:
        if (scan := scan_of(eqn)) is None:
            return None
        if _loops.is_short(scan):
            return _loops.unrolled(self, scan, eqn, list(xs))
        self.equations += scan.length  # its arrays may be long, but XLA cannot run along them
        return _loops.kept(self, scan, eqn, list(xs))

    def _indexed(self, eqn: Any, *xs: Any) -> list[Value]:
        access, aval = access_of(eqn), eqn.invars[0].aval
        if access is None:
            raise UnsupportedError("with a function or with these parameters")
        if access.adds and aval.dtype != self._dtype:
            raise UnsupportedError(f"of {aval.dtype}")
        indices = xs[access.index_operands]
        if access.update_operand is not None:
            second, other = xs[access.update_operand], eqn.invars[access.update_operand]
        else:
            second = np.asarray(0 if access.clips else access.fill, aval.dtype)
            other = eqn.invars[0]  # of a constant, only the dtype is read
        if all(isinstance(x, np.ndarray) for x in indices):
            e, arrays, wrap = self._operands([eqn.invars[0], other], [xs[0], second])
            return [wrap(access.at_known(e, access.positions(np, aval.shape, *indices), *arrays))]
        if any(isinstance(x, Taped) for x in indices):
            _, held = self._held(eqn.invars[access.index_operands], indices)
            table = access.table(np, [x.nodes for x in held])
            e, (a, b) = self._held([eqn.invars[0], other], [xs[0], second])
            result = _cells.indexed(self.nodes, access, a, b, table)
            result.tangent = e is self._tangents
            return [result]
        if aval.size * math.prod(access.shape) > _MAX_CHOICES:
            raise UnsupportedError("of a large array")
        (at,) = ahead(lambda *x: [access.positions(jnp, aval.shape, *map(jnp.asarray, x))], indices)
        positions = self.taped(at, jax.ShapeDtypeStruct(access.shape, np.int32)).nodes
        e, arrays, wrap = self._operands([eqn.invars[0], other], [self.taped(xs[0], aval), second])
        return [wrap(access.at_unknown(e, positions, *arrays))]


def _as_xla_rewrites(e: Algebra, name: str, xs: list[Any], held: list[Taped], out: Any) -> Any:
    """XLA departs from IEEE in these ways, which show in more than rounding."""
    if name in ("add", "add_any", "sub"):  # x + 0 is x, even for -0
        for k in (1,) if name == "sub" else (0, 1):
            rest = held[1 - k].nodes
            if type(xs[k]) is np.ndarray and rest.shape == out.shape and not xs[k].any():
                return rest
    if name == "mul":  # x * False is 0, even for NaN
        for x, other in (held, held[::-1]):
            if x.mask is not None and x.nodes.shape == out.shape:
                return e("select", x.mask.nodes, other.nodes, e.constant(0))
    if name == "div" and type(xs[1]) is np.ndarray:  # it decides the side of a `floor`
        return e("mul", held[0].nodes, e("div", e.constant(1), held[1].nodes))
    return None


def _is_heavy(eqn: Any) -> bool:
    scan = scan_of(eqn)
    return is_large_product(eqn) if scan is None else not _loops.is_short(scan)


def _conversion(*, new_dtype: Any) -> None:
    """The parameters of `convert_element_type`."""


def constant(value: Any, var: Any) -> Value:
    if var.aval.dtype in _KINDS and math.prod(var.aval.shape) <= MAX_ELEMENTS:
        return np.asarray(value).astype(var.aval.dtype, copy=False)
    return ahead(lambda: [value], [])[0]


def _iota(eqn: Any) -> list[Value]:
    aval = eqn.outvars[0].aval
    return [np.indices(aval.shape)[eqn.params["dimension"]].astype(aval.dtype)]
