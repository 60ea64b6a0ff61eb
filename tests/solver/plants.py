"""Unstable systems to steer, each as a graph and for IPOPT."""

import dataclasses
import functools
from collections.abc import Callable

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxlie_graph as jg

GRAVITY = 9.81
state, command = jg.Var("state"), jg.Var("command")


def cart_pole(xp, s, u):
    """A cart of 1 kg, and 0.3 kg at the end of a pole of 0.5 m."""
    sin, cos = xp.sin(s[1]), xp.cos(s[1])
    push = (u[0] + 0.3 * sin * (0.5 * s[3] ** 2 + GRAVITY * cos)) / (1 + 0.3 * sin**2)
    return s[2], s[3], push, -(push * cos + GRAVITY * sin) / 0.5


def weak_pendulum(xp, s, u):
    return s[1], u[0] - GRAVITY * xp.sin(s[0]) - 0.1 * s[1]


def acrobot(xp, s, u):
    """Two rods of 1 kg and 1 m, with a motor at the elbow alone."""
    cos, sin = xp.cos(s[1]), xp.sin(s[1])
    a, b, d = 5 / 3 + cos, 1 / 3 + cos / 2, 1 / 3
    weight = 0.5 * GRAVITY * xp.sin(s[0] + s[1])
    shoulder = 0.5 * sin * s[3] * (2 * s[2] + s[3]) - 1.5 * GRAVITY * xp.sin(s[0]) - weight
    elbow, determinant = u[0] - 0.5 * sin * s[2] ** 2 - weight, a * d - b * b
    return (
        s[2],
        s[3],
        (d * shoulder - b * elbow) / determinant,
        (a * elbow - b * shoulder) / determinant,
    )


def planar_rotor(xp, s, u):
    thrust = GRAVITY + u[0] + u[1]
    return (
        s[3],
        s[4],
        s[5],
        -thrust * xp.sin(s[2]),
        thrust * xp.cos(s[2]) - GRAVITY,
        10 * (u[0] - u[1]),
    )


@dataclasses.dataclass(frozen=True)
class Plant:
    rates: Callable
    goal: tuple
    weights: tuple
    limits: tuple
    steps: int = 40
    dt: float = 0.05

    @functools.cached_property
    def starts(self):
        """Sixteen plans that stay at a random state near rest."""
        first = np.random.default_rng(0).normal(0, 0.2, (16, 1, len(self.goal)))
        commands = np.zeros((16, self.steps, len(self.limits)))
        return {"state": np.repeat(first, self.steps + 1, 1), "command": commands}

    @property
    def scales(self):
        """The last state counts ten times."""
        return np.where(np.arange(1, self.steps + 1) == self.steps, 10, 1)[:, None] * self.weights

    def after(self, s, u, xp=jnp):
        """One classical Runge-Kutta step."""
        join, slope, total = jnp.stack if xp is jnp else casadi.vcat, 0 * s, 0
        for reach, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            slope = join(list(self.rates(xp, s + reach * self.dt * slope, u)))
            total += weight * slope
        return s + self.dt * total / 6

    def graph(self, effort=0.1):
        k, limits, goal = np.arange(self.steps), np.array(self.limits), np.array(self.goal)
        rows = [
            jg.Factor(lambda s, scale: scale * (s - goal), [state[k + 1]], self.scales),
            jg.Factor(lambda u, effort: effort * u, [command[k]], shared=[effort]),
            jg.Equality(lambda s, u, t: t - self.after(s, u), [state[k], command[k], state[k + 1]]),
            jg.bounds(command[k], -limits, limits),
        ]
        return jg.Graph(rows, fixed=[state[0]])

    @functools.cached_property
    def _ipopt(self):
        s = casadi.SX.sym("s", len(self.goal), self.steps + 1)
        u = casadi.SX.sym("u", len(self.limits), self.steps)
        gaps = [s[:, k + 1] - self.after(s[:, k], u[:, k], casadi) for k in range(self.steps)]
        errors = self.scales.T * (s[:, 1:] - np.tile(self.goal, (self.steps, 1)).T)
        cost = 0.5 * (casadi.sumsqr(errors) + casadi.sumsqr(0.1 * u))
        problem = {"x": casadi.veccat(s[:, 1:], u), "p": s[:, 0], "f": cost, "g": casadi.vcat(gaps)}
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        return casadi.nlpsol("plan", "ipopt", problem, quiet)

    def by_ipopt(self, start):
        """The values, the cost and the iterations."""
        s, u = (np.asarray(start[name], float) for name in ("state", "command"))
        upper = np.append(np.full(s[1:].size, np.inf), np.tile(self.limits, self.steps))
        found = self._ipopt(x0=np.append(s[1:], u), p=s[0], lbg=0, ubg=0, lbx=-upper, ubx=upper)
        assert self._ipopt.stats()["success"]
        states, commands = np.split(np.clip(found["x"].full().ravel(), -upper, upper), [s[1:].size])
        values = {
            "state": np.append(s[0], states).reshape(s.shape),
            "command": commands.reshape(u.shape),
        }
        return values, float(found["f"]), self._ipopt.stats()["iter_count"]

    def all_by_ipopt(self):
        each = [self.by_ipopt(jax.tree.map(lambda x, k=k: x[k], self.starts)) for k in range(16)]
        return jax.tree.map(lambda *x: np.stack(x), *each)


PLANTS = {
    "cart-pole": Plant(cart_pole, (0, np.pi, 0, 0), (1, 1, 0.1, 0.1), (10.0,)),
    "weak pendulum": Plant(weak_pendulum, (np.pi, 0), (1, 0.1), (4.0,), steps=60),
    "acrobot": Plant(acrobot, (np.pi, 0, 0, 0), (1, 1, 0.1, 0.1), (15.0,)),
    "rotor's flip": Plant(
        planar_rotor, (2, 1, 2 * np.pi, 0, 0, 0), (1, 1, 1, 0.1, 0.1, 0.1), (4.0, 4.0)
    ),
}
