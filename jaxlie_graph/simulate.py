"""Synthetic problems with a known truth, for demos, tests and benchmarks."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import ArrayLike, as_float, matvec, to_jax, with_trailing
from .factors import BalIntrinsics, Camera, between, reprojection
from .graph import Noise, Role, Values, Var, as_given, rewired, role_of, structure_of, with_factors
from .groups import SE2, SE3, SE23, SO3, as_own, concatenate
from .imu import GRAVITY, Densities, Stream, checked_densities
from .io import Problem
from .system import Graph

__all__ = [
    "Flight",
    "Simulation",
    "add_false_closures",
    "bundle_adjustment",
    "city",
    "flight",
    "pose_graph",
    "sphere",
]


class Simulation(NamedTuple):
    """A problem, whose values are a noisy initial guess, and the values that generated it."""

    problem: Problem
    truth: Values


@jax.jit
def _measure(truth: Any, pairs: Any, errors: Any) -> tuple[Any, Any]:
    measured = truth[pairs[:, 0]].between(truth[pairs[:, 1]]).retract(errors)

    def step(pose: Any, odometry: Any) -> tuple[Any, Any]:
        return pose @ odometry, pose

    # The last step only ends the scan.
    steps = measured[np.minimum(np.arange(len(truth)), len(measured) - 1)]
    return measured, jax.lax.scan(step, truth[0], steps)[1]


def pose_graph(truth: Any, closures: Any, sigmas: Any, seed: int = 0) -> Simulation:
    """Odometry along `truth`, then closures (m, 2), with tangent noise. It starts from odometry."""
    given, truth = {"pose": truth}, as_own(truth)
    if len(truth) < 2:
        raise ValueError(f"a pose graph needs at least 2 poses, got {len(truth)}")
    steps = np.arange(len(truth) - 1)
    pairs = np.vstack(
        [np.stack([steps, steps + 1], axis=1), np.asarray(closures, int).reshape(-1, 2)]
    )
    errors = np.random.default_rng(seed).normal(size=(len(pairs), truth.tangent_dim)) * sigmas
    measured, start = _measure(truth, pairs, errors.astype(truth.dtype))
    pose = Var("pose")
    noise = Noise.sigmas(np.broadcast_to(sigmas, truth.tangent_dim))
    graph = Graph([between(pose[pairs[:, 0]], pose[pairs[:, 1]], measured, noise=noise)], [pose[0]])
    return Simulation(Problem(graph, as_given({"pose": start}, given)), given)


def city(poses: int = 1000, *, sigmas: Any = (0.05, 0.05, 0.01), seed: int = 0) -> Simulation:
    """An SE2 drive on a grid of streets, in unit steps, closing a loop at each revisit."""
    rng, block = np.random.default_rng(seed), 5
    side = block * max(2, round(poses**0.5 / block))
    turns = np.repeat(np.cumsum(rng.choice([-1, 0, 0, 1], poses // block + 1)), block)[:poses]
    walk = np.cumsum(np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[turns % 4], axis=0)
    path = np.abs(
        (np.vstack([[0, 0], walk]) + side) % (2 * side) - side
    )  # folded at the city's edge
    heading = np.arctan2(*np.diff(path, axis=0).T[::-1])
    place = path[:-1] @ [side + 1, 1]
    order = np.argsort(place, kind="stable")
    closures = np.stack([order[:-1], order[1:]], axis=1)[np.diff(place[order]) == 0]
    truth = SE2(np.column_stack([np.cos(heading), np.sin(heading), path[:-1]]))
    return pose_graph(truth, closures[np.argsort(closures[:, 1])], sigmas, seed)


def sphere(
    rings: int = 20, per_ring: int = 30, *, sigmas: Any = (0.05,) * 3 + (0.01,) * 3, seed: int = 0
) -> Simulation:
    """An SE3 spiral over a sphere, in steps of up to a unit, with closures to the ring before."""
    k = np.arange(rings * per_ring)
    around, up = 2 * np.pi * k / per_ring, (k / len(k) - 0.5) * 0.9 * np.pi
    rotation = SO3.from_rpy_radians(0.0 * up, -up, around)
    truth = SE3.from_rotation_and_translation(
        rotation, rotation @ [per_ring / (2 * np.pi), 0.0, 0.0]
    )
    return pose_graph(truth, np.stack([k[:-per_ring], k[per_ring:]], axis=1), sigmas, seed)


def bundle_adjustment(
    cameras: int = 12, points: int = 400, *, views: int = 4, seed: int = 0
) -> Simulation:
    """BAL cameras on a circle around a cloud. Neighbouring cameras see each point, to one pixel."""
    rng, turn = np.random.default_rng(seed), 2 * np.pi * np.arange(cameras) / cameras
    rotation = SO3.from_rpy_radians(np.pi / 2 + 0 * turn, 0 * turn, turn)
    pose = SE3.from_rotation_and_translation(rotation, rotation @ [0.0, 0.0, 8.0])
    intrinsics = BalIntrinsics(*(np.full(cameras, x) for x in (500.0, -0.05, 0.01)))
    truth = to_jax({"camera": Camera(pose, intrinsics), "point": rng.uniform(-2, 2, (points, 3))})

    i = (
        (rng.integers(cameras, size=(points, 1)) + np.arange(min(views, cameras))) % cameras
    ).ravel()
    j = np.repeat(np.arange(points), min(views, cameras))
    pixels = BalIntrinsics(500.0, -0.05, 0.01).project(pose[i].apply_inverse(truth["point"][j]))
    graph = Graph(
        [reprojection(Var("camera")[i], Var("point")[j], pixels + rng.normal(size=pixels.shape))]
    )
    start = {
        "camera": truth["camera"]._replace(pose=pose.retract(0.02 * rng.normal(size=(cameras, 6)))),
        "point": truth["point"] + 0.1 * rng.normal(size=(points, 3)),
    }
    return Simulation(Problem(graph, start), truth)


def add_false_closures(
    problem: Problem,
    count: int,
    kind: Literal["random", "local", "grouped"] = "random",
    *,
    seed: int = 0,
) -> Problem:
    """Append false rows to the first factor, an SE2 or SE3 `between`, with its last row's noise.

    Each claims that two poses nearly coincide. "random" joins any two, and "local" two that are 5
    to 20 rows apart. "grouped" makes runs of ten that agree with each other and with the odometry
    in the problem's values, as when two corridors look alike.
    """
    if kind not in ("random", "local", "grouped"):
        raise ValueError(f"kind must be 'random', 'local' or 'grouped', got {kind!r}")
    factor, *others = problem.graph.factors
    variable = Var(factor.variables[0].name)
    poses: Any = as_own(problem.values[variable.name])
    rng = np.random.default_rng(seed)
    if (
        role_of(factor) is not Role.BETWEEN
        or type(poses).__name__ not in ("SE2", "SE3")
        or len(poses) < 60
    ):
        raise ValueError("the first factor must be a `between` on at least 60 SE2 or SE3 poses")
    n, run = len(poses), 10 if kind == "grouped" else 1
    first = rng.integers(n - 40, size=-(-count // run))
    second = (
        first + rng.integers(5, 21, len(first))
        if kind == "local"
        else rng.integers(first + 20, n - run + 1)
    )
    spread = np.where(np.arange(poses.tangent_dim) < poses.space_dim, 0.3, np.deg2rad(10))
    claim = poses.exp((rng.normal(size=(len(first), len(spread))) * spread).astype(poses.dtype))
    group, along = np.divmod(np.arange(count), run)
    i, j = first[group] + along, second[group] + along
    measured = (
        poses[i].between(poses[first[group]])
        @ claim[group]
        @ poses[second[group]].between(poses[j])
    )

    longer = factor.select(np.minimum(np.arange(len(factor) + count), len(factor) - 1))
    indices = np.vstack([structure_of(factor).indices.array, np.stack([i, j], axis=1)])
    longer = rewired(
        longer, [variable.name] * 2, indices, data=(concatenate([factor.data[0], measured]),)
    )
    return dataclasses.replace(problem, graph=with_factors(problem.graph, [longer, *others]))


class Flight(NamedTuple):
    """An IMU's samples, and the truth at the time of each."""

    stream: Stream
    """Stamped in nanoseconds from zero."""
    states: SE23
    biases: Array
    """(n, 6), accelerometer then gyroscope."""


def _weave(time: Array) -> SE3:
    """A few metres each way, at about 1 m/s and 1 m/s², turning about every axis."""
    position = jnp.array([3.0, 2.0, 0.5]) * jnp.sin(jnp.array([0.5, 0.9, 1.3]) * time)
    roll, pitch, yaw = jnp.array([0.4, 0.3, 2.0]) * jnp.sin(jnp.array([1.1, 1.7, 0.3]) * time)
    return SE3.from_rotation_and_translation(SO3.from_rpy_radians(roll, pitch, yaw), position)


@jax.jit(static_argnums=0)
def _perfect_samples(path: Any, times: Array, gravity: Array) -> tuple[Array, Array, SE23]:
    """Held readings that give the path's rotation and velocity exactly at the next time."""

    def state_at(time: Array) -> SE23:
        pose, change = jax.jvp(path, (time,), (jnp.ones_like(time),))
        if not isinstance(pose, SE3) or pose.shape:
            raise TypeError(f"the path must give one SE3 for one time, got {pose!r}")
        return SE23.from_pose_and_velocity(pose, change.translation())

    states, dt = jax.vmap(state_at)(times), jnp.diff(times)[:, None]
    turns = states.rotation()
    angles = turns[:-1].local(turns[1:])
    force = turns[:-1].apply_inverse(jnp.diff(states.velocity(), axis=0) / dt - gravity[None])
    return matvec(SO3.left_jacobian_inverse(angles), force), angles / dt, states[:-1]


def flight(
    seconds: float = 30.0,
    densities: Densities | None = None,
    *,
    path: Callable[[Array], SE3] | None = None,
    rate: float = 200.0,
    bias: ArrayLike = (0.0,) * 6,
    gravity: ArrayLike = GRAVITY,
    seed: int = 0,
) -> Flight:
    """What an IMU reads along a smooth path, from time 0 to `seconds` inclusive.

    Args:
        seconds: The duration.
        densities: The white noise, and the bias's random walk. None by default.
        path: The sensor's pose at a time in seconds, written in JAX. By default, a weave.
        rate: Samples a second.
        bias: At time 0, accelerometer then gyroscope.
        gravity: In the world, in m/s².
        seed: Of the noise.
    """
    if not (seconds > 0 and rate > 0):
        raise ValueError(f"seconds and rate must be positive, got {seconds} and {rate}")
    densities = checked_densities(Densities(0.0, 0.0) if densities is None else densities)
    times = np.round(np.arange(round(seconds * rate) + 2) * (1e9 / rate)).astype(np.int64)
    path = path or _weave
    with jax.enable_x64(True):  # the readings are differences of nearby states
        pull = np.asarray(with_trailing(gravity, (3,), "gravity"), np.float64)
        accel, gyro, states = jax.tree.map(np.asarray, _perfect_samples(path, times * 1e-9, pull))
    white, walk = np.stack([np.broadcast_to(x, 3) for x in densities]).reshape(2, 6)
    noise, steps = np.random.default_rng(seed).normal(size=(2, len(accel), 6))
    drift = (np.cumsum(steps, axis=0) - steps) * walk / np.sqrt(rate)
    biases = np.asarray(with_trailing(bias, (6,), "a bias")) + drift
    readings = as_float(np.hstack([accel, gyro]) + biases + noise * white * np.sqrt(rate))
    stream = Stream(times[:-1], readings[:, :3], readings[:, 3:])
    return Flight(stream, SE23(states.parameters()), to_jax(biases))
