"""Real robots from example-robot-data, in float32: inverse kinematics, a marker fit, and paths."""

import functools
import sysconfig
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
            pinocchio.computeJointJacobians(model, data, q)
            now = pinocchio.updateFramePlacement(model, data, frame)
            error = pinocchio.log6(now.actInv(target)).vector
            if (squared := error @ error) < TOLERANCE**2:
                return True
            slopes = pinocchio.getFrameJacobian(model, data, frame, pinocchio.LOCAL)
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
    rows = [
        [
            "dense squares",
            ms(dense.seconds),
            f"{dense.scratch / 1e6:,.0f}",
            f"{dense.first:.1f}",
            "",
        ]
    ]
    for name, backend in (("kernel", "auto"), ('`"xla"`', "xla")):
        run = compiled_run(functools.partial(fit.solve, backend), fit.seen)
        each, scratch = run.seconds / int(run.result[0]), run.scratch
        row = [name, f"{ms(each)} ({each / dense.seconds:.2f}×)"]
        row += [f"{scratch / 1e6:,.0f} ({scratch / dense.scratch:.2f}×)", f"{run.first:.1f}"]
        rows.append([*row, f"{run.result[1]:.4g}"])
    return rows


class Paths:
    """A Panda's paths of 50 steps, past a floor, three balls, a bar and a box.

    Each scene has its own ends, which are clear. Its obstacles lie about the straight path between
    them, and block it.
    """

    steps, dt, margin = 50, 0.1, 0.01

    def __init__(self) -> None:
        robot = kinematics.read_urdf(urdf("panda_collision"))
        self.robot = robot.lock(dict.fromkeys(robot.joints[7:], 0.02))
        self.rest = np.array([0, -0.8, 0, -2.4, 0, 1.6, 0.8], "f4")

    def obstacles(self, places: Array, turns: jg.SO3) -> list[Any]:
        bar = turns[0].apply(np.array([0, 0, 0.2], "f4"))
        return [
            kinematics.HalfSpaces([0, 0, 1], [0, 0, 0]),
            kinematics.Spheres(places[:3], 0.07),
            kinematics.Capsules(places[3] - bar, places[3] + bar, 0.03),
            kinematics.Boxes(
                jg.SE3.from_rotation_and_translation(turns[1], places[4]), [0.1, 0.15, 0.2]
            ),
        ]

    def clearance(self, places: Array, turns: jg.SO3) -> kinematics.Clearance:
        on_the_floor = [("panda_link1", 0)]
        found = kinematics.Clearance(self.robot, self.obstacles(places, turns), ignore=on_the_floor)
        return found.without_contacts(self.rest, self.margin)

    def line(self, ends: Array) -> Array:
        return jnp.linspace(ends[0], ends[1], self.steps)

    def scenes(self, count: int, seed: int = 0) -> Any:
        rng, robot, tries = np.random.default_rng(seed), self.robot, 60 * count

        def scene(ends: Array, rows: Array, offsets: Array, turns: jg.SO3) -> Any:
            line = self.line(ends)
            places = robot.pose(line[rows], "panda_hand").translation() + offsets
            gaps = self.clearance(places, turns).distances(line).min(axis=1)
            is_fair = (jnp.minimum(gaps[0], gaps[-1]) > 2 * self.margin) & (gaps.min() < 0)
            return is_fair, (ends, places, turns)

        is_fair, found = jax.jit(jax.vmap(scene))(
            rng.uniform(
                0.9 * robot.lower + 0.1 * robot.upper,
                0.1 * robot.lower + 0.9 * robot.upper,
                (tries, 2, 7),
            ),
            rng.integers(10, self.steps - 10, (tries, 5)),
            rng.normal(0, 0.15, (tries, 5, 3)),
            jg.SO3.random(jax.random.key(seed), (tries, 2)),
        )
        return jax.tree.map(lambda x: x[np.flatnonzero(is_fair)[:count]], found)

    def plan(self, ends: Array, places: Array, turns: jg.SO3, bends: int = 4) -> jg.Solution:
        """A penalty pushes each start out of the obstacles, and inequalities finish the job."""
        robot, clearance = self.robot, self.clearance(places, turns)
        q, t = jg.Var("q"), np.arange(self.steps)
        before, after, inner, held = q[t[:-1]], q[t[1:]], q[t[1:-1]], [q[t[[0, -1]]]]
        still = np.zeros((self.steps - 1, len(robot.joints)))
        short = jg.between(before, after, still, noise=jg.Noise.sigma(0.1))
        always = [short, kinematics.joint_limits(robot, inner)]
        penalty = clearance.factor(inner, 3 * self.margin, noise=jg.Noise.sigma(0.01))
        limits = kinematics.speed_limits(robot, before, after, self.dt)
        soft = jg.Graph([*always, penalty], held)
        hard = jg.Graph([*always, clearance.inequality(inner, self.margin), limits], held)

        sideways = np.random.default_rng(0).normal(0, 0.5, (bends, 1, len(robot.joints)))
        sideways[0] = 0
        bent = self.line(ends) + sideways * (4 * t * t[::-1] / t[-1] ** 2)[:, None]
        starts = jax.vmap(lambda start: jg.solve(soft, {"q": start}).values)(bent)
        return jg.solve_multistart(hard, starts, good_enough=np.inf)


def _path_row(bends: int, count: int = 100) -> list[Any]:
    paths = Paths()
    scenes = paths.scenes(count)

    @jax.jit
    def judged(ends: Array, *scene: Any) -> tuple[Array, ...]:
        solution, clearance = paths.plan(ends, *scene, bends), paths.clearance(*scene)
        path = solution.values["q"]
        between = jnp.linspace(path[:-1], path[1:], 10)
        is_clear = [clearance.distances(q).min() > 0 for q in (path, between)]
        return solution.converged & is_clear[0], solution.converged & is_clear[1]

    each = [functools.partial(judged, *(x[k] for x in scenes)) for k in range(count)]
    first = once(each[0])[0]
    seconds, verdicts = zip(*map(once, each), strict=True)
    times = [ms(np.median(seconds)), ms(max(seconds)), f"{first:.1f}"]
    return [bends, *np.sum(verdicts, axis=0), *times]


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
        table(
            "A Panda's path of 50 steps, in 100 scenes",
            [
                "Starts",
                "Converged and clear",
                "between steps too",
                "Median ms",
                "Most",
                "First call s",
            ],
            map(_path_row, (1, 4)),
        )
