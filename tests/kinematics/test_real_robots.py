"""The robots of example-robot-data, against Pinocchio."""

import sys
import warnings

import jax
import numpy as np
import pytest
from helpers import ROOT, close

import jaxlie_graph as jg

pinocchio = pytest.importorskip("pinocchio")
sys.path.append(str(ROOT / "benchmarks"))
import robots  # noqa: E402

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(robots.FOLDER.glob("**/*.urdf")), ids=lambda p: p.stem)
def test_poses_and_jacobians(path):
    try:
        model = pinocchio.buildModelFromUrdf(str(path))
    except ValueError:
        with pytest.raises(jg.FormatError):
            jg.kinematics.read_urdf(path)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FormatWarning)
        robot = jg.kinematics.read_urdf(path)
    # Pinocchio has a coordinate for each mimic too: `spread` q + `offsets`.
    q, offsets = np.random.default_rng(0).normal(size=len(robot.joints)), np.zeros(model.nv)
    spread = np.zeros((model.nv, len(q)))
    for name, source, multiplier, offset in [*((j, j, 1, 0) for j in robot.joints), *robot.mimics]:
        row = model.joints[model.getJointId(name)].idx_v
        spread[row, robot.joints.index(source)], offsets[row] = multiplier, offset
    assert len(robot.joints) + len(robot.mimics) == model.nv
    theirs, data = (
        pinocchio.integrate(model, pinocchio.neutral(model), spread @ q + offsets),
        model.createData(),
    )
    pinocchio.computeJointJacobians(model, data, theirs)
    pinocchio.updateFramePlacements(model, data)
    frames = [model.getFrameId(link, pinocchio.FrameType.BODY) for link in robot.links]
    poses, jacobians = jax.jit(lambda r, q: (r.poses(q).as_matrix(), r.jacobian(q, r.links)))(
        robot, q
    )
    close(poses, [data.oMf[k].homogeneous for k in frames])
    frames = frames if model.nv else []  # with no joints, Pinocchio crashes
    slopes = [pinocchio.getFrameJacobian(model, data, k, pinocchio.LOCAL) for k in frames]
    close(jacobians, np.reshape(slopes, (len(robot.links), 6, model.nv)) @ spread)


@pytest.mark.parametrize(("name", "link"), robots.ARMS.items())
def test_inverse_kinematics_in_float32(name, link):
    with jax.enable_x64(False):
        robot = jg.kinematics.read_urdf(robots.urdf(name))
        targets = robots.reachable(robot, link, 1000, seed=7)
        found = robot.inverse(targets, link)
        assert np.all((robot.lower <= found.q) & (found.q <= robot.upper))
        wanted = np.asarray(targets.as_matrix(), float)
    model = pinocchio.buildModelFromUrdf(str(robots.urdf(name)))
    data, is_near = model.createData(), []
    for q, target in zip(np.asarray(found.q, float), wanted, strict=True):
        pinocchio.framesForwardKinematics(model, data, np.r_[q, np.zeros(model.nq - len(q))])
        miss = data.oMf[model.getFrameId(link)].actInv(pinocchio.SE3(target))
        is_near.append(
            max(map(np.linalg.norm, (miss.translation, pinocchio.log3(miss.rotation)))) < 1e-3
        )
    assert sum(is_near) >= 998 and is_near == found.reached.tolist()


def test_meshes_that_clearance_cannot_see_get_a_warning():
    with pytest.warns(UserWarning, match="meshes of panda_link0, panda_link1"):
        jg.kinematics.Clearance(jg.kinematics.read_urdf(robots.urdf("panda")))
