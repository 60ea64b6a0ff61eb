"""Conversion to and from jaxlie, and what is said of look-alike types."""

import dataclasses
import sys
import warnings

import jax
import numpy as np
import optax
import pytest
from helpers import close, run_python

import jaxlie_graph as jg

jaxlie = pytest.importorskip("jaxlie")
jdc = pytest.importorskip("jax_dataclasses")
x = jg.Var("x")


@pytest.mark.parametrize("name", ["SO2", "SE2", "SO3", "SE3"])
def test_parameters_and_tangents_are_jaxlies(name):
    ours, theirs = getattr(jg, name), getattr(jaxlie, name)
    v, step = np.random.default_rng(0).normal(size=(2, 2, 3, ours.tangent_dim))
    pose = theirs.exp(v)
    own = jg.interop.from_jaxlie(pose)
    assert (type(own), own.shape) == (ours, (2, 3))
    close(own.as_matrix(), pose.as_matrix())
    moved = jg.interop.to_jaxlie(own.retract(step))
    assert type(moved) is theirs
    close(moved.as_matrix(), jaxlie.manifold.rplus(pose, step).as_matrix())


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_conversion_under_transforms(dtype):
    def height(angle):
        own = jg.interop.from_jaxlie(jaxlie.SO2.from_radians(angle))
        return jg.interop.to_jaxlie(own @ own).unit_complex[1]

    angles = np.array([0.1, 0.7], dtype)
    found = jax.jit(jax.vmap(jax.grad(height)))(angles)
    assert found.dtype == dtype
    close(found, 2 * np.cos(2 * angles), atol=1e-6)


def test_conversion_refuses_other_types(monkeypatch):
    with pytest.raises(TypeError, match=r"expected jaxlie's .* got SE3"):
        jg.interop.from_jaxlie(jg.SE3.identity())
    with pytest.raises(TypeError, match=r"got jaxlie\.SE3"):
        jg.interop.to_jaxlie(jaxlie.SE3.identity())
    with pytest.raises(TypeError, match="got Sim3"):
        jg.interop.to_jaxlie(jg.Sim3.identity())
    monkeypatch.setitem(sys.modules, "jaxlie", None)
    with pytest.raises(ImportError, match="pip install jaxlie"):
        jg.interop.to_jaxlie(jg.SE3.identity())


@pytest.mark.slow
def test_jaxlie_is_not_imported():
    program = (
        "import sys, jaxlie_graph as jg; x = jg.Var('x');"
        "jg.Graph([jg.prior(x[0], jg.SO2.identity())]).cost({'x': jg.SO2.identity(1)});"
        "print('jaxlie' in sys.modules)"
    )
    assert run_python("-c", program).stdout.strip() == "False"


def cost(measured, batch):
    return jg.Graph([jg.prior(x[0], measured)]).cost({"x": batch})


def test_subclasses_that_cannot_be_poses():
    class Unregistered(jaxlie.SO2):
        pass

    @jdc.pytree_dataclass
    class Stamped(jaxlie.SO2):
        time: jax.Array

    unit = np.array([[1.0, 0.0]])
    with pytest.raises(TypeError, match="Unregistered is not a pytree"):
        cost(jg.SO2.identity(), Unregistered(unit))
    with pytest.raises(TypeError, match="Stamped holds arrays besides its pose"):
        cost(jg.SO2.identity(), Stamped(unit, np.zeros(1)))
    with pytest.raises(ValueError, match=r"jaxlie\.SO3 must hold \(\.\.\., 4\)"):
        cost(jg.SO3.identity(), jaxlie.SO3(unit))


def look_alike(name, **methods):
    cls = dataclasses.make_dataclass(name, ["numbers"], namespace=methods, frozen=True)
    cls.__module__ = "elsewhere"
    return jax.tree_util.register_dataclass(cls)


def test_a_group_of_another_library_is_warned_of():
    cls = look_alike("Turn", exp=lambda v: v, log=lambda g: g.numbers)
    factor, values = jg.Factor(lambda g: g["a"].log(), [x[0]]), {"x": {"a": cls(np.ones((1, 2)))}}
    with pytest.warns(UserWarning, match=r"'x' holds a elsewhere\.Turn.*plain arrays") as seen:
        jg.Graph([factor]).cost(values)
    assert seen[0].filename == __file__
    with pytest.warns(UserWarning, match="plain arrays"):
        jg.on_manifold(optax.sgd(0.1)).init(values)
    with pytest.warns(UserWarning, match="plain arrays"):
        jg.FactorGraph().add_prior(0, cls(np.ones(2)))
    with warnings.catch_warnings(action="error"):
        assert jg.Graph([factor], fixed=[x]).cost(values) == 1
        assert cost(jaxlie.SO2.identity(), jaxlie.SO2.identity((1,))) == 0


def test_messages_tell_two_classes_of_one_name_apart():
    with pytest.raises(TypeError, match=r"element of SE3, got jaxlie\.SE3"):
        jg.SE3.identity().compose(jaxlie.SE3.identity())
    with pytest.raises(TypeError, match=r"got jaxlie\.SE3"):
        jg.SE3.identity() @ jaxlie.SE3.identity()
    other = look_alike("SE3")(np.ones(7))
    with pytest.raises(TypeError, match=r"expected SE3, got elsewhere\.SE3"):
        cost(other, jg.SE3.identity(1))
    with pytest.raises(TypeError, match=r"expected dict with SE3, got dict with elsewhere\.SE3"):
        cost({"a": other}, {"a": jg.SE3.identity(1)})
    with pytest.raises(TypeError, match="expected State, got another class called State"):
        cost(look_alike("State")(np.ones(2)), look_alike("State")(np.ones((1, 2))))
    nodes = jg.FactorGraph()
    nodes.set_state(0, jg.SE3.identity())
    with pytest.raises(TypeError, match=r"is SE3, but the state is elsewhere\.SE3"):
        nodes.set_state(0, other)
    with pytest.raises(ValueError, match=r"two types: SE3 and elsewhere\.SE3"):
        nodes.add_prior(0, other)
