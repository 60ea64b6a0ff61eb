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
from ..graph import Noise, Var, bounds
from ..groups import SE3, as_own, safe_norm, unpack
from ..solver import LevenbergMarquardt, Solver, solve_multistart
from ..system import Graph
from ._factors import pose_factor, position_factor
from ._tree import NONE, Links, find_links, plan_for, tree_of

if TYPE_CHECKING:
    from ._robot import Robot

# A fresh start is worth more than patience with a slow one (Beeson and Ames, 2015).
_SOLVER = LevenbergMarquardt(
    max_iterations=30, tolerance=1e-3, initial_damping=0.1, jacobians="analytic"
)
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
    how = links, isinstance(link, str), tuple(map(float, tolerances)), solver or _SOLVER
    return _inverse_of_batch(robot, target, guess, draws, *how)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _inverse_of_batch(
    robot: Robot,
    target: Any,
    guess: Array | None,
    draws: Array,
    links: tuple[str, ...],
    is_one_link: bool,
    tolerances: tuple[float, float],
    solver: Solver,
) -> InverseResult:
    robot, guess, draws = cast((robot, guess, draws), target.dtype)
    target = jax.tree.map(lambda x: x[..., None, :], target) if is_one_link else target
    guess = jnp.clip(*_alike(_middle(robot) if guess is None else guess, robot.lower, robot.upper))
    shape = jnp.broadcast_shapes(jax.tree.leaves(target)[0].shape[:-2], guess.shape[:-1])

    tree = tree_of(robot)
    above = np.take(tree.sources, plan_for(tree, find_links(robot, links)).node_links)
    used = np.unique(above[above != NONE])
    chain = robot.lock({name: 0.0 for k, name in enumerate(robot.joints) if k not in used})
    sigmas = np.repeat(tolerances if isinstance(target, SE3) else tolerances[:1], 3)
    scales = (sigmas.min() / sigmas).astype(target.dtype)

    def solve_one(target: Any, guess: Array) -> InverseResult:
        if not len(used):
            return _result(robot, links, target, tolerances, guess)
        goal, enough = _Goal(chain, target, scales), 0.5 * (_WELL_WITHIN * sigmas.min()) ** 2
        found = _search(
            links, solver, enough, *lax.stop_gradient((goal, guess[used], draws[:, used]))
        )
        reached = _result(chain, links, target, tolerances, found).reached
        q = guess.at[used].set(_with_derivative(links, goal, found, reached))
        return _result(robot, links, target, tolerances, q)

    def flat(x: Array, rank: int) -> Array:
        row = x.shape[x.ndim - rank :]
        return jnp.broadcast_to(x, (*shape, *row)).reshape(math.prod(shape), *row)

    targets, is_shared = jax.tree.map(functools.partial(flat, rank=2), target), guess.ndim == 1
    found = jax.vmap(solve_one, (0, None if is_shared else 0))(
        targets, guess if is_shared else flat(guess, 1)
    )
    return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), found)


def _alike(*arrays: Array) -> list[Array]:
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    return [jnp.broadcast_to(x, shape) for x in arrays]


def _middle(robot: Robot) -> Array:
    is_bounded = jnp.isfinite(robot.lower) & jnp.isfinite(robot.upper)
    return 0.5 * (jnp.where(is_bounded, robot.lower, 0.0) + jnp.where(is_bounded, robot.upper, 0.0))


def _search(
    links: tuple[str, ...], solver: Solver, enough: float, goal: _Goal, guess: Array, draws: Array
) -> Array:
    robot, q = goal.robot, Var("q")[0]
    kinds = dict(zip(robot.parent_joints, robot.kinds, strict=True))
    followed = {source for _, source, _, _ in robot.mimics}
    is_periodic = np.array([kinds[j] != "prismatic" and j not in followed for j in robot.joints])
    # A joint that can go all the way round is best left free, and brought back by whole turns.
    goes_round = is_periodic & (robot.upper - robot.lower >= math.tau)
    lower, upper = (
        jnp.where(goes_round, -np.inf, robot.lower),
        jnp.where(goes_round, np.inf, robot.upper),
    )
    # Where there is no limit, draws are within π radians, or as many metres, of the guess.
    low = jnp.where(jnp.isfinite(lower), lower, guess - np.pi)
    high = jnp.where(jnp.isfinite(upper), upper, guess + np.pi)
    starts = jnp.concatenate([guess[None], low[None] + draws * (high - low)[None]])

    factor: Any = pose_factor if isinstance(goal.target, SE3) else position_factor
    noise = Noise.sigmas(jnp.tile(1 / goal.scales, len(links)))
    graph = Graph([factor(robot, q, links, goal.target, noise=noise), bounds(q, lower, upper)])
    found = solve_multistart(graph, {"q": starts[:, None]}, solver, good_enough=enough).values["q"][
        0
    ]

    fewest = jnp.ceil((robot.lower - found) / math.tau)
    most = jnp.floor((robot.upper - found) / math.tau)
    turns = jnp.where(
        goes_round, jnp.clip(jnp.round((guess - found) / math.tau), fewest, most), 0.0
    )
    return jnp.clip(found + math.tau * turns, robot.lower, robot.upper)


def _error(links: tuple[str, ...], goal: _Goal, q: Array) -> Array:
    poses = goal.robot.pose(q, links)
    is_pose = isinstance(goal.target, SE3)
    error = goal.target.local(poses) if is_pose else poses.translation() - goal.target
    return (goal.scales[None] * error).ravel()


def _result(
    robot: Robot, links: tuple[str, ...], target: Any, tolerances: tuple[float, float], q: Array
) -> InverseResult:
    poses, is_pose = robot.pose(q, links), isinstance(target, SE3)
    distance = poses.range_to(target).max()
    angle = jnp.zeros_like(distance)
    if is_pose:
        angle = safe_norm(unpack(target.rotation().local(poses.rotation()))).max()
    return InverseResult(q, (distance <= tolerances[0]) & (angle <= tolerances[1]), distance, angle)


@functools.partial(lasting_jvp, static=1)
def _with_derivative(links: tuple[str, ...], goal: _Goal, q: Array, reached: Array) -> Array:
    """A solve's own rule is NaN along a free direction, and a redundant arm always has one."""
    return q


@_with_derivative.defjvp
def _least_motion(links: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The least change of q that keeps the error zero, or if it is not, its gradient."""
    (goal, _, reached), goal_dot = primals, tangents[0]
    q = _with_derivative(links, *primals)
    at_lower, at_upper = q <= goal.robot.lower, q >= goal.robot.upper
    is_free = ~at_lower & ~at_upper
    held_dot = jnp.where(
        at_lower, goal_dot.robot.lower, jnp.where(at_upper, goal_dot.robot.upper, 0.0)
    )

    def gradient(goal: _Goal, q: Array) -> Array:
        slope = jax.grad(lambda q: 0.5 * jnp.sum(jnp.square(_error(links, goal, q))))(q)
        return jnp.where(is_free, slope, 0.0)

    def conditions(goal: _Goal, q: Array) -> Array:
        error, slope = _error(links, goal, q), gradient(goal, q)
        return jnp.concatenate([jnp.where(reached, error, 0.0), jnp.where(reached, 0.0, slope)])

    over_q = jnp.where(is_free[None], jax.jacfwd(conditions, 1)(goal, q), 0.0)
    # A target that is NaN must add nothing to the gradient of what a batch shares.
    over_q = jnp.where(jnp.isfinite(over_q), over_q, 0.0)
    change = jax.jvp(conditions, (goal, q), (goal_dot, held_dot))[1]
    return q, held_dot - matvec(jnp.linalg.pinv(over_q), change)
