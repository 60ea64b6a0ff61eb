"""An arm's limits against SciPy, swing-ups against IPOPT, and paths of growing length."""

import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from timing import ms, once, table, warm

import jaxlie_graph as jg

_LINKS = np.array([0.34, 0.0, 0.4, 0.0, 0.4, 0.0, 0.126])
_LIMITS = np.radians([170, 120, 170, 120, 170, 120, 175])
_START = np.array([0.0, 0.5, 0.0, -1.0, 0.0, 0.5, 0.0])
_SOLVED = 1e-8  # a cost
joints, pose, control = jg.Var("joints"), jg.Var("pose"), jg.Var("control")


def _hand(angles: jax.Array) -> jg.SE3:
    rotation, position = jg.SO3.identity(), jnp.zeros(3)
    for k, length in enumerate(_LINKS):
        rotation @= (jg.SO3.from_y_radians if k % 2 else jg.SO3.from_z_radians)(angles[k])
        position += rotation.apply(jnp.array([0.0, 0.0, length]))
    return jg.SE3.from_rotation_and_translation(rotation, position)


def _miss(angles: jax.Array, target: jg.SE3) -> jax.Array:
    return target.local(_hand(angles))


def _reach(target: jg.SE3, is_limited: bool = True) -> jax.Array:
    limits = [jg.bounds(joints[0], -_LIMITS, _LIMITS)] * is_limited
    return jg.solve(
        jg.Graph([jg.Factor(_miss, [joints[0]], target), *limits]), {"joints": _START[None]}
    ).cost


def _arm_rows() -> Iterator[list[Any]]:
    targets = jax.vmap(_hand)(np.random.default_rng(0).uniform(-_LIMITS, _LIMITS, (1000, 7)))
    each, miss, slope = list(targets), jax.jit(_miss), jax.jit(jax.jacfwd(_miss))

    def fit(target: jg.SE3) -> float:
        functions = (lambda q, f=f: np.asarray(f(q, target)) for f in (miss, slope))
        return least_squares(next(functions), _START, next(functions), (-_LIMITS, _LIMITS)).cost

    fit(each[0])
    theirs, costs = once(lambda: np.array(list(map(fit, each))))
    yield [
        "a loop over SciPy, with jitted derivatives",
        ms(theirs),
        "1.0×",
        "",
        np.sum(costs < _SOLVED),
    ]
    for name, is_limited in (("ours, under `vmap`", True), ("the same with no limits", False)):
        reach = jax.jit(jax.vmap(functools.partial(_reach, is_limited=is_limited)))
        call = functools.partial(reach, targets)
        (first, costs), ours = once(call), warm(call, 3)
        yield [name, ms(ours), f"{theirs / ours:.0f}×", f"{first:.1f}", np.sum(costs < _SOLVED)]


def _swing_up_rows() -> Iterator[list[Any]]:
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "solver"))
    from plants import PLANTS

    for name, plant in PLANTS.items():
        iterations, theirs = plant.all_by_ipopt()[2].sum(), warm(plant.all_by_ipopt, 3)
        for is_double in (True, False):
            with jax.enable_x64(is_double):
                run = jax.jit(jax.vmap(lambda start, plant=plant: jg.solve(plant.graph(), start)))
                call = functools.partial(run, plant.starts)
                (first, found), ours = once(call), warm(call, 5)
                solved, steps = int(found.converged.sum()), int(found.iterations.sum())
            ratios = f"{steps / iterations:.2f}", ms(ours), f"{ours / theirs:.2f}"
            yield [name, found.cost.dtype, solved, *ratios, f"{first:.1f}"]


def _dynamics(before: jg.SE2, command: jax.Array, after: jg.SE2) -> jax.Array:
    return before.local(after) - 0.3 * jnp.array([command[0], 0.0, command[1]])


def _intrusion(car: jg.SE2, centre: jax.Array) -> jax.Array:
    return 0.9 - jnp.linalg.norm(car.translation() - centre)


def slalom(steps: int) -> Callable[[], jg.Solution]:
    """The solve of a car's path, with an obstacle every twenty steps."""
    k, x = np.arange(steps), 0.3 * np.arange(steps + 1)
    centres = np.column_stack([6.0 * (k // 20) + 3, 0.6 * (-1.0) ** (k // 20)])
    rows = [
        jg.prior(control[k], np.tile([1.0, 0.0], (steps, 1))),
        jg.Equality(_dynamics, [pose[k], control[k], pose[k + 1]]),
        jg.Inequality(_intrusion, [pose[k]], centres),
        jg.bounds(control[k], [0.0, -0.8], [2.0, 0.8]),
    ]
    start = {"pose": jg.SE2.from_xy_theta(x, 0.0, 0.0), "control": np.tile([1.0, 0.0], (steps, 1))}
    return functools.partial(jg.solve, jg.Graph(rows, [pose[[0, steps]]]), start)


def _path_row(steps: int) -> list[Any]:
    call = slalom(steps)
    solution = call()
    each = warm(call, 2) / int(solution.iterations)
    return [
        f"{steps:,}",
        solution.iterations,
        solution.status,
        ms(each),
        f"{1e6 * each / steps:.1f}",
    ]


def constraints() -> None:
    table(
        "1,000 targets for a seven-joint arm",
        ["", "ms", "gain", "first call s", "solved"],
        _arm_rows(),
    )
    header = ["", "", "solved", "iterations over IPOPT's", "ms", "over IPOPT's", "first call s"]
    table("16 swing-ups from rest", header, _swing_up_rows())
    header = ["steps", "iterations", "status", "ms an iteration", "µs a step of it"]
    table("A car's path round obstacles", header, map(_path_row, (100, 1000, 10_000)))
