"""Hock and Schittkowski's constrained problems, as sif2jax has them, against IPOPT."""

import re
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import sif2jax
from jax.flatten_util import ravel_pytree
from timing import table

import jaxlie_graph as jg

_MOST_UNKNOWNS = 16
# These sum long series term by term, and XLA takes minutes over each one's Hessian.
_LEFT_OUT = ("HS88", "HS89", "HS90", "HS91", "HS92", "HS105")
# The largest relative violation and KKT error with which a verdict counts as true.
_TRUE = {"float64": 1e-4, "float32": 2e-2}
_Dense = casadi.Sparsity.dense


class _Problem:
    def __init__(self, given: Any) -> None:
        self.given, (start, self.unravel) = given, ravel_pytree(given.y0)
        self.start = np.asarray(start, float)
        limits = given.bounds or (-np.inf + self.start, np.inf + self.start)
        self.lower, self.upper = (np.asarray(ravel_pytree(x)[0], float) for x in limits)
        self.equalities = jax.eval_shape(self.parts, self.start)[1].size
        self.functions, self.jacobian = jax.jit(self._joined), jax.jit(jax.jacfwd(self._joined))

    def parts(self, x: jax.Array) -> list[jax.Array]:
        """The cost, what must be zero, and what must be at most zero."""
        cost, (equal, above) = self.given.objective(x, self.given.args), self.given.constraint(x)
        flat = [ravel_pytree(part)[0].astype(x.dtype) for part in (cost, equal, above)]
        return [flat[0], flat[1], -flat[2]]

    def _joined(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate(self.parts(x))

    def by_us(self, dtype: str) -> jg.Solution:
        x, sizes = jg.Var("x")[0], [part.size for part in jax.eval_shape(self.parts, self.start)]
        kinds = enumerate((jg.Energy, jg.Equality, jg.Inequality))
        rows = [kind(lambda v, k=k: self.parts(v)[k], [x]) for k, kind in kinds if sizes[k]]
        graph = jg.Graph([*rows, jg.bounds(x, self.lower, self.upper)])
        with jax.enable_x64(dtype == "float64"):
            solve = jax.jit(lambda start: jg.solve(graph, {"x": start[None]}))
            return solve(self.start.astype(dtype))

    def error_of(self, solution: jg.Solution) -> float:
        """How far its verdict is from true, in float64."""
        x = np.asarray(solution.values["x"][0], float)
        values, jacobian = np.asarray(self.functions(x))[1:], np.asarray(self.jacobian(x))
        excess = np.append(values[: self.equalities], values[self.equalities :].clip(0))
        if solution.status is jg.Status.INFEASIBLE:
            slope = excess @ jacobian[1:]
            slope = np.where(np.where(slope > 0, x <= self.lower, x >= self.upper), 0, slope)
            return np.abs(slope * np.maximum(np.abs(x), 1)).max() / (excess @ excess)
        if not solution.converged:
            return 0.0
        *ours, of_bounds = (np.ravel(y).astype(float) for y in solution.multipliers)
        gradient = jacobian[0] + np.concatenate(ours) @ jacobian[1:] + of_bounds
        violations = np.abs(excess) / np.maximum(np.abs(jacobian[1:]) @ np.abs(x), 1)
        return max(np.abs(gradient).max() / max(np.abs(jacobian[0]).max(), 1), violations.max())

    def by_ipopt(self) -> tuple[bool, int]:
        n, m = len(self.start), len(self.functions(self.start)) - 1
        hessian = jax.jit(jax.hessian(lambda x, y: y @ self._joined(x)))
        given, one, column = [_Dense(n, 1), _Dense(0, 1)], _Dense(1, 1), _Dense(m, 1)

        def both(x: Any, _: Any) -> list[np.ndarray]:
            return np.split(np.asarray(self.functions(x)), [1])

        def slopes(k: int) -> Callable[..., list[Any]]:
            return lambda x, _: [both(x, _)[k], np.split(np.asarray(self.jacobian(x)), [1])[k]]

        def upper(x: Any, _: Any, *weights: Any) -> list[Any]:
            return [casadi.triu(casadi.DM(np.asarray(hessian(x, np.concatenate(weights)))))]

        functions, x = _Callback(both, given, [one, column]), casadi.MX.sym("x", n)
        options = {
            "grad_f": _Callback(slopes(0), given, [one, _Dense(1, n)]),
            "jac_g": _Callback(slopes(1), given, [column, _Dense(m, n)]),
            "hess_lag": _Callback(upper, [*given, one, column], [casadi.Sparsity.upper(n)]),
            **dict.fromkeys(("calc_lam_p", "print_time", "show_eval_warnings"), False),
            "no_nlp_grad": True,
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000},
        }
        problem = dict(zip("xfg", (x, *functions(x, casadi.MX(0, 1))), strict=True))
        solver = casadi.nlpsol("problem", "ipopt", problem, options)
        least = np.where(np.arange(m) < self.equalities, 0, -np.inf)
        solver(x0=self.start, lbx=self.lower, ubx=self.upper, lbg=least, ubg=0)
        return solver.stats()["success"], solver.stats()["iter_count"]


class _Callback(casadi.Callback):
    def __init__(self, function: Callable[..., list[Any]], given: list, found: list) -> None:
        super().__init__()
        self.function, self.given, self.found = function, given, found
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self.given)

    def get_n_out(self) -> int:
        return len(self.found)

    def get_sparsity_in(self, k: int) -> Any:
        return self.given[k]

    def get_sparsity_out(self, k: int) -> Any:
        return self.found[k]

    def eval(self, arguments: list) -> list[Any]:
        return self.function(*(x.full().ravel() for x in arguments))


def cutest(every: int = 1) -> None:
    """Each problem compiles twice, so all of them take about ten minutes."""
    named = {p.name: p for p in sif2jax.constrained_minimisation_problems}
    chosen = [p for name, p in named.items() if re.fullmatch(r"HS\d+", name)]
    chosen = [p for p in chosen if p.name not in _LEFT_OUT]
    found: dict[str, list[Any]] = {"IPOPT": [], **{dtype: [] for dtype in _TRUE}}
    for given in [p for p in chosen if p.num_variables() <= _MOST_UNKNOWNS][::every]:
        problem = _Problem(given)
        solved, iterations = problem.by_ipopt()
        if solved:
            found["IPOPT"].append((given.name, True, iterations, False))
            for dtype, limit in _TRUE.items():
                ours = problem.by_us(dtype)
                is_false = not problem.error_of(ours) <= limit
                found[dtype].append(
                    (given.name, bool(ours.converged), int(ours.iterations), is_false)
                )
        jax.clear_caches()

    def row(name: str) -> list[Any]:
        names, solved, iterations, is_false = map(np.array, zip(*found[name], strict=True))
        listed = (", ".join(names[which]) for which in (~solved, is_false))
        return [name, solved.sum(), f"{iterations[solved].mean():.1f}", *listed]

    header = ["", "solved", "mean iterations", "not solved", "false verdicts"]
    table("The problems that IPOPT solves", header, map(row, found))
