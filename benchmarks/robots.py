"""Real robots from example-robot-data, in float32: inverse kinematics, a marker fit, and paths."""

import functools
import sysconfig
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import compiled_run, ms, once, table, warm

import jaxlie_graph as jg
from jaxlie_graph import kinematics

FOLDER = Path(sysconfig.get_path("purelib"), "cmeel.prefix/share/example-robot-data/robots")
ARMS = {"panda": "panda_hand", "ur5_robot": "tool0"}
TOLERANCE = 1e-3  # metres and radians


def urdf(name: str) -> Path:
    return next(FOLDER.glob(f"**/{name}.urdf"))


def reachable(robot: kinematics.Robot, link: str, count: int, seed: int = 0) -> jg.SE3:
    q = np.random.default_rng(seed).uniform(robot.lower, robot.upper, (count, len(robot.joints)))
    return robot.pose(q.astype(np.float32), link)


def _damped_least_squares(name: str, targets: np.ndarray) -> int:
    """How many Pinocchio reaches, with our starts and steps. It stops within the tolerance."""
    import pinocchio

    model = pinocchio.buildModelFromUrdf(str(urdf(name)))
    data, frame, rng = model.createData(), model.getFrameId(ARMS[name]), np.random.default_rng(0)
    low, high, unit = model.lowerPositionLimit, model.upperPositionLimit, np.eye(6)

    def reaches(target: Any, q: np.ndarray) -> bool:
        for _ in range(30):
            slopes = pinocchio.computeFrameJacobian(model, data, q, frame)
            now = pinocchio.updateFramePlacement(model, data, frame)
            error = pinocchio.log6(now.actInv(target)).vector
            if (squared := error @ error) < TOLERANCE**2:
                return True
            # Damping by the error (Sugihara, 2011) was the quickest that we tried.
            pull = np.linalg.solve(slopes @ slopes.T + (0.03 * squared + 1e-5) * unit, error)
            q = np.minimum(np.maximum(q + pull @ slopes, low), high)
        return False

    def starts() -> Any:
        yield 0.5 * (low + high)
        yield from (low + (high - low) * rng.random(len(low)) for _ in range(63))

    return sum(any(reaches(pinocchio.SE3(m), q) for q in starts()) for m in targets)


def _inverse_row(name: str) -> list[Any]:
    robot = kinematics.read_urdf(urdf(name))
    targets = reachable(robot, ARMS[name], 1000)
    ours = functools.partial(robot.inverse, targets, ARMS[name])
    first, found = once(ours)
    theirs = functools.partial(_damped_least_squares, name, np.asarray(targets.as_matrix(), float))
    seconds, their_seconds = warm(ours), warm(theirs, 3)
    row = [name, int(found.reached.sum()), ms(seconds), f"{first:.1f}"]
    return [*row, theirs(), ms(their_seconds), f"{their_seconds / seconds:.1f}×"]


class MarkerFit:
    """Unitree's G1 and a clip of markers, with the residual of residuals.py's bodies."""

    def __init__(self, frames: int = 450, markers: int = 16) -> None:
        robot, rng = kinematics.read_urdf(urdf("g1_29dof_rev_1_0")), np.random.default_rng(0)
        moving = [x for x, kind in zip(robot.links, robot.kinds, strict=True) if kind != "fixed"]
        self.robot, self.t = robot, np.arange(frames)
        self.links = [moving[k] for k in np.linspace(1, 28, markers).round().astype(int)]
        self.points = rng.normal(0, 0.04, (markers, 3)).astype("f4")
        self.pairs = np.triu_indices(markers, 1)
        middle, reach = (robot.lower + robot.upper) / 2, (robot.upper - robot.lower) / 2
        waves = np.sin(self.t[:, None] / 15 + rng.uniform(0, 6, len(middle)))
        bases = jg.SE3.exp(np.outer(self.t, [0.02, 0, 0, 0, 0, 0.005]))
        self.seen = jax.vmap(self.markers)(bases, middle + 0.3 * reach * waves)
        self.seen += rng.normal(0, 0.003, self.seen.shape)
        stretch = jnp.ones((1, len(self.pairs[0])))
        self.start = {"base": bases, "q": jnp.tile(middle, (frames, 1)), "stretch": stretch}

    def markers(self, base: jg.SE3, q: Array) -> Array:
        return base.apply(self.robot.pose(q, self.links).apply(self.points))

    def error(self, base: jg.SE3, q: Array, stretch: Array, seen: Array) -> Array:
        found, (a, b) = self.markers(base, q), self.pairs
        spans = stretch[:, None] * (found[a] - found[b]) - (seen[a] - seen[b])
        return jnp.concatenate([found - seen, spans]).ravel()

    def dense_squares(self, seen: Array) -> Array:
        def square(base: jg.SE3, q: Array, seen: Array) -> Array:
            def of_step(step: Array) -> Array:
                turn, angles, stretch = jnp.split(step, [6, 6 + len(q)])
                return self.error(base.retract(turn), q + angles, 1 + stretch, seen)

            slopes = jax.jacfwd(of_step)(jnp.zeros(6 + len(q) + len(self.pairs[0])))
            return slopes.T @ slopes

        return jax.vmap(square)(self.start["base"], self.start["q"], seen)

    def solve(self, backend: Any, seen: Array) -> tuple[Array, Array]:
        (base, q, stretch), t = map(jg.Var, self.start), self.t
        still = jnp.zeros_like(self.start["q"][1:])
        factors = [
            jg.Factor(self.error, [base[t], q[t], stretch[0]], seen),
            jg.between(q[t[:-1]], q[t[1:]], still, noise=jg.Noise.sigma(5.0)),
            jg.prior(q[t], self.start["q"], noise=jg.Noise.sigma(50.0)),
        ]
        solver = jg.LevenbergMarquardt(
            linear_solver=jg.SparseCholesky(backend), max_iterations=8, initial_damping=1e-2
        )
        solution = jg.solve(jg.Graph(factors), self.start, solver)
        return solution.iterations, solution.cost


def _marker_rows() -> list[list[Any]]:
    fit = MarkerFit()
    dense = compiled_run(fit.dense_squares, fit.seen)
    rows = [["dense squares", ms(dense.seconds), f"{dense.scratch / 1e6:,.0f}", f"{dense.first:.1f}", ""]]
    for name, backend in (("kernel", "auto"), ('`"xla"`', "xla")):
        run = compiled_run(functools.partial(fit.solve, backend), fit.seen)
        each, scratch = run.seconds / int(run.result[0]), run.scratch
        row = [name, f"{ms(each)} ({each / dense.seconds:.2f}×)"]
        row += [f"{scratch / 1e6:,.0f} ({scratch / dense.scratch:.2f}×)", f"{run.first:.1f}"]
        rows.append([*row, f"{run.result[1]:.4g}"])
    return rows


def robots() -> None:
    with jax.enable_x64(False):
        table(
            "`robot.inverse` for 1,000 reachable targets",
            ["", "Reached", "ms", "First call s", "Pinocchio: reached", "ms", "Gain"],
            map(_inverse_row, ARMS),
        )
        table(
            "A humanoid of 29 joints, fitted to 450 frames",
            ["", "ms an iteration", "Scratch MB", "First call s", "Cost"],
            _marker_rows(),
        )
