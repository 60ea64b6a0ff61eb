"""Inverse kinematics, as a multistart within the joints' limits."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import ArrayLike, cast, matvec, with_trailing
from ..autodiff import lasting_jvp
from ..graph import Energy, Noise, Var, bounds
from ..groups import SE3, as_own, safe_norm, unpack
from ..linear import may_use_kernel
from ..rows import map_rows
from ..solver import LevenbergMarquardt, Solver, solve, solve_multistart
from ..system import Graph
from ._factors import pose_factor, position_factor
from ._tree import NONE, Links, find_links, plan_for, tree_of

if TYPE_CHECKING:
    from ._robot import Robot

# A fresh start is worth more than patience with a slow one (Beeson and Ames, 2015).
_SOLVER = LevenbergMarquardt(
    max_iterations=30, tolerance=1e-3, initial_damping=1e-2, jacobians="analytic"
)
_POLISHED = 1e-12  # the tolerance at a target that is out of reach, for its derivative
_WELL_WITHIN = 0.1  # the share of the tolerances at which no more starts are tried


class InverseResult(NamedTuple):
    """What `Robot.inverse` found, with the batch shape of its targets."""

    q: Array
    """(..., joints), within the limits."""
    reached: Array
    """Whether both errors are within their tolerances."""
    position_error: Array
    """Metres; with several links, the largest."""
    angle_error: Array
    """Radians, likewise; zero where the target is only a position."""


class _Options(NamedTuple):
    links: tuple[str, ...]
    tolerances: tuple[float, float]  # of position, and of angle
    solver: Solver


class _Goal(NamedTuple):
    """All that the answer depends on smoothly."""

    robot: Robot  # with only the joints that move the links
    target: Any  # SE3 (links,), or positions (links, 3)
    scales: Array  # of one link's errors, the largest of which is one


def inverse(
    robot: Robot,
    target: Any,
    link: Links,
    guess: ArrayLike,
    starts: int,
    tolerances: tuple[float, float],
    seed: int,
    solver: Solver | None,
) -> InverseResult:
    links = tuple(robot.links[k] for k in find_links(robot, link))
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise ValueError(
            f"starts must be a positive count, got {starts!r}; a first start is a `guess`"
        )
    if not all(0 < x < np.inf for x in tolerances):
        raise ValueError(f"the tolerances must be positive and finite, got {tolerances}")
    if not isinstance(target := as_own(target), SE3):
        target = with_trailing(target, (3,), "a target that is no SE3")
    shape = jax.tree.leaves(target)[0].shape[:-1]
    if not isinstance(link, str) and shape[-1:] != (len(links),):
        raise ValueError(
            f"{len(links)} links need targets of batch shape (..., {len(links)}), got {shape}"
        )
    guess = None if guess is None else with_trailing(guess, (len(robot.joints),), "a guess")
    draws = np.random.default_rng(seed).random((starts - 1, len(robot.joints)))
    options = _Options(links, (float(tolerances[0]), float(tolerances[1])), solver or _SOLVER)
    return _inverse_of_batch(options, isinstance(link, str), robot, target, guess, draws)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _inverse_of_batch(
    options: _Options, is_one_link: bool, robot: Robot, target: Any, guess: Any, draws: Array
) -> InverseResult:
    robot, guess, draws = cast((robot, guess, draws), target.dtype)
    target = jax.tree.map(lambda x: x[..., None, :], target) if is_one_link else target
    shape = jax.tree.leaves(target)[0].shape[:-2]
    shape = shape if guess is None else jnp.broadcast_shapes(shape, guess.shape[:-1])

    def flat(rank: int, x: Array) -> Array:
        row = x.shape[x.ndim - rank :]
        return jnp.broadcast_to(x, (*shape, *row)).reshape(math.prod(shape), *row)

    targets = jax.tree.map(functools.partial(flat, 2), target)
    guesses = None if guess is None else flat(1, guess)
    found = jax.vmap(functools.partial(_inverse_of_one, options, robot, draws))(targets, guesses)
    return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), found)


def _inverse_of_one(
    options: _Options, robot: Robot, draws: Array, target: Any, guess: Array | None
) -> InverseResult:
    q = _middle(robot)
    if guess is not None:
        q = jnp.clip(jnp.where(jnp.isfinite(guess), guess, q), robot.lower, robot.upper)
    # A target that is NaN must not spoil the gradient of what a batch shares.
    (numbers,), structure = jax.tree.flatten(target)
    is_finite, stand_in = jnp.isfinite(numbers).all(), np.eye(1, numbers.shape[-1], dtype=q.dtype)
    target = jax.tree.unflatten(structure, [jnp.where(is_finite, numbers, stand_in)])
    found = _result(options, robot, target, _nearest(options, robot, draws, target, q))
    errors = (jnp.where(is_finite, error, np.nan) for error in found[2:])
    return InverseResult(jnp.where(is_finite, found.q, q), found.reached & is_finite, *errors)


def _nearest(options: _Options, robot: Robot, draws: Array, target: Any, q: Array) -> Array:
    """`q` is the first start, and holds the joints that the search leaves alone."""
    tree = tree_of(robot)
    above = np.take(tree.sources, plan_for(tree, find_links(robot, options.links)).node_links)
    used = np.unique(above[above != NONE])
    if not len(used):
        return q
    chain = robot.lock({name: 0.0 for k, name in enumerate(robot.joints) if k not in used})
    sigmas = np.repeat(options.tolerances[: 1 + isinstance(target, SE3)], 3)
    goal = _Goal(chain, target, (sigmas.min() / sigmas).astype(target.dtype))

    still, near = lax.stop_gradient((goal, q[used]))
    starts = jnp.concatenate([near[None], _within_limits(still.robot, draws[:, used])])
    found = _search(options, still, starts, 0.5 * (_WELL_WITHIN * sigmas.min()) ** 2)
    reached = _result(options, still.robot, still.target, found).reached
    return q.at[used].set(_with_derivative(options, goal, found, reached))


def _middle(robot: Robot) -> Array:
    """Of the limits. Where there are not two, the position nearest to zero."""
    is_bounded = jnp.isfinite(robot.lower) & jnp.isfinite(robot.upper)
    total = jnp.where(is_bounded, robot.lower, 0.0) + jnp.where(is_bounded, robot.upper, 0.0)
    return jnp.clip(0.5 * total, robot.lower, robot.upper)


def _goes_round(robot: Robot) -> Array:
    kinds = dict(zip(robot.parent_joints, robot.kinds, strict=True))
    followed = {source for _, source, _, _ in robot.mimics}
    is_periodic = np.array([kinds[j] != "prismatic" and j not in followed for j in robot.joints])
    return is_periodic & (robot.upper - robot.lower >= math.tau)


def _free_limits(robot: Robot) -> tuple[Array, Array]:
    """A joint that can go all the way round is best left free, and brought back by whole turns."""
    goes_round = _goes_round(robot)
    return jnp.where(goes_round, -np.inf, robot.lower), jnp.where(goes_round, np.inf, robot.upper)


def _within_limits(robot: Robot, draws: Array) -> Array:
    """Draws from [0, 1) as positions. With no limit, they reach π radians or metres either way."""
    (lower, upper), middle = _free_limits(robot), _middle(robot)
    low = jnp.where(jnp.isfinite(lower), lower, middle - np.pi)
    high = jnp.where(jnp.isfinite(upper), upper, middle + np.pi)
    return low[None] + draws * (high - low)[None]


def _search(options: _Options, goal: _Goal, starts: Array, enough: float) -> Array:
    robot, q, (lower, upper) = goal.robot, Var("q")[0], _free_limits(goal.robot)
    factor: Any = pose_factor if isinstance(goal.target, SE3) else position_factor
    noise = Noise.sigmas(jnp.tile(1 / goal.scales, len(options.links)))
    miss = factor(robot, q, options.links, goal.target, noise=noise)
    graph, values = Graph([miss, bounds(q, lower, upper)]), {"q": starts[:, None]}
    (found,) = solve_multistart(graph, values, options.solver, good_enough=enough).values["q"]

    def turns_to(position: Array) -> Array:
        return (position - found) / math.tau

    turns = jnp.round(turns_to(starts[0]))
    turns = jnp.clip(turns, jnp.ceil(turns_to(robot.lower)), jnp.floor(turns_to(robot.upper)))
    found += jnp.where(_goes_round(robot), math.tau * turns, 0.0)
    return jnp.clip(found, robot.lower, robot.upper)


def _error(links: tuple[str, ...], goal: _Goal, q: Array) -> Array:
    poses = goal.robot.pose(q, links)
    is_pose = isinstance(goal.target, SE3)
    error = goal.target.local(poses) if is_pose else poses.translation() - goal.target
    return (goal.scales[None] * error).ravel()


def _result(options: _Options, robot: Robot, target: Any, q: Array) -> InverseResult:
    poses, is_pose, tolerances = (
        robot.pose(q, options.links),
        isinstance(target, SE3),
        options.tolerances,
    )
    distance = poses.range_to(target).max()
    angle = jnp.zeros_like(distance)
    if is_pose:
        angle = safe_norm(unpack(target.rotation().local(poses.rotation()))).max()
    return InverseResult(q, (distance <= tolerances[0]) & (angle <= tolerances[1]), distance, angle)


@functools.partial(lasting_jvp, static=1)
def _with_derivative(options: _Options, goal: _Goal, q: Array, reached: Array) -> Array:
    """A solve's own rule is NaN along a free direction, and a redundant arm always has one."""
    return q


def _cost(links: tuple[str, ...], goal: _Goal, q: Array) -> Array:
    return 0.5 * jnp.sum(jnp.square(_error(links, goal, q)))


def _polished(options: _Options, goal: _Goal, found: Array, reached: Array) -> Array:
    """The search stops short of a miss's minimum, and the derivative holds only there.

    At full stretch the Jacobian loses rank and Gauss-Newton crawls, so this takes Newton's steps.
    """
    (goal, found), q = lax.stop_gradient((goal, found)), Var("q")[0]
    miss = Energy(functools.partial(_cost, options.links, goal), [q], mask=~reached)
    graph = Graph([miss, bounds(q, goal.robot.lower, goal.robot.upper)])
    solver = LevenbergMarquardt(tolerance=_POLISHED, linear_solver=options.solver.linear_solver)
    (polished,) = solve(graph, {"q": found[None]}, solver).values["q"]
    return jnp.where(reached, found, polished)


@_with_derivative.defjvp
def _least_motion(options: _Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The least change of q that keeps the error zero, or if it is not, its gradient."""
    (goal, found, reached), goal_dot = primals, tangents[0]
    q = _with_derivative(options, goal, _polished(options, goal, found, reached), reached)
    at_lower, at_upper = q <= goal.robot.lower, q >= goal.robot.upper
    is_free = ~at_lower & ~at_upper
    held_dot = jnp.where(
        at_lower, goal_dot.robot.lower, jnp.where(at_upper, goal_dot.robot.upper, 0.0)
    )

    def conditions(goal: _Goal, q: Array) -> Array:
        slope = jax.grad(_cost, 2)(options.links, goal, q)
        return jnp.concatenate([_error(options.links, goal, q), slope])

    def on_the_tape(function: Any, *arguments: Any) -> Array:
        """XLA would take many seconds to compile the kinematics' second derivatives."""
        native = may_use_kernel(options.solver.linear_solver)
        return map_rows(function, *jax.tree.map(lambda x: x[None], arguments), native=native)[0]

    change = jax.jvp(functools.partial(on_the_tape, conditions), (goal, q), (goal_dot, held_dot))[1]
    over_q = on_the_tape(jax.jacfwd(conditions, 1), goal, q)
    applies = jnp.concatenate([jnp.full(len(change) - len(q), reached), is_free & ~reached])
    over_q = jnp.where(applies[:, None] & is_free[None], over_q, 0.0)
    return q, held_dot - matvec(jnp.linalg.pinv(over_q), jnp.where(applies, change, 0.0))
