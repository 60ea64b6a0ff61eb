"""The recipes of docs/names.md, taken from the page and run on batches of three."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, close, differences, sample
from scipy.linalg import expm, logm

import jaxlie_graph as jg

PAGE = (ROOT / "docs/names.md").read_text()
ROWS = np.array([[0.3, -0.2, 0.5], [0.1, 0.4, -0.6], [-0.7, 0.2, 0.1]])


def recipe(theirs, **names):
    """The value of the first code on the right of the row that starts so."""
    found = re.search(rf"^\| {re.escape(theirs)}[^|]*\| `([^`]+)`", PAGE, re.M)
    return eval(found[1], vars(jg) | {"np": np} | names)


@pytest.mark.parametrize("group", [jg.SO3, jg.SE3])
def test_pypose(group):
    x, a = sample(group, 3, spread=0.4), np.tile(ROWS, group.tangent_dim // 3)
    names, m, hat = {"G": group, "X": x, "a": a}, np.array(x.as_matrix()), np.array(group.hat(a))
    close(recipe("`X.Retr(a)`", **names).as_matrix(), expm(hat) @ m)
    close(recipe("`X.Adj(a)`", **names), group.vee(m @ hat @ np.linalg.inv(m)))
    slope = differences(
        lambda t: group.vee(np.array([logm(g).real for g in expm(t * hat) @ m])), 0.0
    )
    close(recipe("`X.Jinvp(a)`", **names), slope, atol=1e-7)


def test_mrpt_takes_a_left_step_forwards_and_a_right_step_back():
    x = sample(jg.SE3, 3)
    m, points = np.array(x.as_matrix()), np.hstack([ROWS, np.ones((3, 1))])[..., None]

    def step(v):
        return expm(np.array(jg.SE3.hat(v)))

    forwards = differences(lambda v: (step(v) @ m @ points)[:, :3, 0], np.zeros(6))
    back = differences(lambda v: np.linalg.solve(m @ step(v), points)[:, :3, 0], np.zeros(6))
    close(recipe("`composePoint`'s", X=x, p=ROWS), forwards, atol=1e-7)
    close(recipe("`inverseComposePoint`'s", X=x, p=ROWS), back, atol=1e-7)


def test_matlab():
    close(recipe("rows `[x y theta]`", rows=ROWS).as_xy_theta(), ROWS)
    turned = recipe("rows `[x y z qw", rows=np.hstack([ROWS, [[0.8, 0, 0, 0.6]] * 3]))
    close(turned @ [1, 0, 0], ROWS + np.array([0.28, 0.96, 0]))
    pages = np.stack([k * np.eye(3) for k in (1, 2, 3)], axis=-1)
    close(recipe("`Information`", information=pages)[2], 3 * np.eye(3))

    section, names = PAGE[PAGE.index("## MATLAB") : PAGE.index("## MRPT")], {"np": np}
    exec(re.search(r"```python\n(.*?)```", section, re.S)[1], names)
    close(names["states"][:, :2], [[0, 0], [1, 0], [1, 1], [0, 1]], atol=1e-6)
    ours = " ".join(re.findall(r"^\|[^|]*\|(.*)\|$", section, re.M))
    methods = re.findall(r"`([a-z_]+)`", ours)
    assert len(methods) > 15
    assert [name for name in methods if not hasattr(jg.FactorGraph, name)] == []


def test_theseus():
    w, radius, s = np.array([2.0, 3.0, 4.0]), 2.5, np.array([1.0, 9.0])
    x = jg.Var("x")
    for row, weight in (("`ScaleCostWeight", 2.0), ("`DiagonalCostWeight", w)):
        factor = jg.prior(x[0], np.zeros(3), noise=recipe(row, w=weight))
        close(jg.Graph([factor]).cost({"x": ROWS}), 0.5 * np.sum((weight * ROWS[0]) ** 2))
    names = {"r": np.log(radius), "jnp": jnp}
    close(recipe("`HuberLoss`", **names)(s), [1, 2 * np.sqrt(9 * radius) - radius])
    close(recipe("`WelschLoss`", **names)(s), radius * (1 - np.exp(-s / radius)))
    turned = recipe("an `SE3`'s", matrices=np.array([[[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3]]]))
    close(turned @ [1, 0, 0], [[1, 3, 3]])
