"""Reading URDF: what it means, how else it may be saved, and what is refused."""

import gzip
import io
import re
import warnings

import jax
import numpy as np
import pytest
from helpers import close
from scipy.spatial.transform import Rotation

import jaxlie_graph as jg

TEXT = """<?xml version="1.0" encoding="UTF-8"?>
<robot name="gripper" xmlns:xacro="http://www.ros.org/wiki/xacro">
  <!-- <joint name="old" type="floating"/> -- no longer -->
  <joint name="wrist" type="continuous">
    <parent link="base"/> <child link="pälm"/>
    <origin xyz="0.1 0.2 0.3" rpy="0.4 -0.5 0.6"/> <axis xyz="0 0 2"/>
    <limit lower="-1" upper="1" velocity="3"/>
  </joint>
  <joint name="right" type="prismatic">
    <parent link="pälm"/> <child link="b"/> <mimic joint="left" multiplier="-1" offset="0.01"/>
  </joint>
  <joint name="left" type="prismatic">
    <parent link="pälm"/> <child link="a"/> <limit upper="4e-2" velocity="0"/>
  </joint>
  <link name="a"><collision><geometry><mesh filename="$(find a)/a"/></geometry></collision></link>
  <link name="b">
    <collision><origin xyz="0 0 1" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.1" length="2"/></geometry></collision>
    <collision><origin xyz="1 0 1"/><geometry><sphere radius="0.1"/></geometry></collision>
    <collision><origin xyz="0 3 0"/><geometry><sphere radius="0.2"/></geometry></collision>
  </link>
  <link name="pälm"><collision><geometry><box size="0.6 4 0.8"/></geometry></collision></link>
  <link name="base"/>
  <transmission name="t"><joint name="wrist"/></transmission>
  <gazebo><sensor:camera name="c"/></gazebo>
</robot>
"""


def read(content):
    return jg.kinematics.read_urdf(
        io.BytesIO(content.encode() if isinstance(content, str) else content)
    )


def test_what_a_file_means():
    robot = read(TEXT)
    assert robot.links == ("base", "pälm", "b", "a") and robot.joints == ("wrist", "left")
    assert robot.lower.tolist() == [-np.inf, 0] and robot.upper.tolist() == [np.inf, 0.04]
    assert robot.max_speed.tolist() == [3, np.inf] and robot.meshed_links == ("a",)
    turn = Rotation.from_euler("xyz", [0.4, -0.5, 0.6]) * Rotation.from_rotvec([0, 0, 0.7])
    poses = robot.poses([0.7, 0.03])
    close(poses[1].rotation().as_matrix(), turn.as_matrix())
    close(
        poses[2:].translation(),
        turn.apply([[-0.02, 0, 0], [0.03, 0, 0]]) + np.array([0.1, 0.2, 0.3]),
    )
    spheres, capsules = robot.shapes
    assert spheres.links == ("b",) and capsules.links == ("pälm", "b")
    close(np.c_[spheres.centers, spheres.radii], [[0, 3, 0, 0.2]])
    close(np.c_[capsules.starts, capsules.ends], [[0, -2, 0, 0, 2, 0], [-1, 0, 1, 1, 0, 1]])
    close(capsules.radii, [0.5, 0.1])


def declared(encoding):
    return TEXT.replace("UTF-8", encoding).encode(encoding)


SAVED = {
    "a mark": TEXT.encode("utf-8-sig"),
    "utf-16 that says utf-8": TEXT.encode("utf-16"),
    **{name: declared(name) for name in ("utf-16-be", "utf-32", "latin-1", "cp1252", "mac-roman")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "one line": TEXT.replace("\n", ""),
    "blank lines first": "\n\n  " + TEXT,
    "tabs and breaks": TEXT.replace('"0.1 0.2 0.3"', '" +.1\t2E-1\n  0.3 "').replace("=", " = "),
    "single quotes": TEXT.replace('"', "'"),
    "a doctype": TEXT.replace("<robot ", "<!DOCTYPE robot>\n<robot "),
    "a default namespace": TEXT.replace("<robot ", '<robot xmlns="http://www.ros.org" '),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("name", SAVED)
def test_other_ways_to_save_it(name):
    (found, structure), (leaves, expected) = map(jax.tree.flatten, map(read, (SAVED[name], TEXT)))
    assert structure == expected and all(map(np.array_equal, found, leaves))


LAUGHS = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))
RING = '<joint name="j{0}" type="fixed"><parent link="{0}"/><child link="{1}"/></joint>'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"continuous"', '"floating"', "line 4: the joint 'wrist' is 'floating'.*SE3 variable"),
        ('"continuous"', '"planar"', "'wrist' is 'planar'"),
        ('<child link="a"/>', '<child link="c"/>', "line 13: .*'left' is the missing link 'c'"),
        ('<child link="a"/>', "", "'left' has no <child>"),
        ('<child link="a"/>', '<child link="b"/>', "'b' is the child of both .*a loop"),
        ("</robot>", RING.format("a", "base") + "</robot>", "form a loop"),
        (
            "</robot>",
            "".join(f'<link name="{a}"/>' + RING.format(a, b) for a, b in ("xy", "yx"))
            + "</robot>",
            "loop.*'[xy]', '[xy]'",
        ),
        ('<link name="base"/>', '<link name="base"/><link name="z"/>', "'z' to 'base'.*two roots"),
        ('<link name="base"/>', '<link name="base"/><link name="a"/>', "'a' is also on line 15"),
        ('mimic joint="left"', 'mimic joint="right"', "in a loop: 'right'"),
        ("<gazebo>", '<xacro:include filename="a"/><gazebo>', "line 25: .*unexpanded xacro"),
        ("0.1 0.2 0.3", "0 0 ${height}", "line 6: .*unexpanded xacro"),
        ('link name="base"', 'link name="$(arg prefix)base"', "unexpanded xacro"),
        ("<robot ", f'<!DOCTYPE r [<!ENTITY e0 "ha">{LAUGHS}]><robot a="&e12;" ', "entity.*expand"),
        ("<robot ", '<!DOCTYPE r [<!ENTITY x SYSTEM "file:///none">]><robot ', "entity.*'x'"),
        ("0.1 0.2 0.3", "0,1 0,2 0,3", "xyz to be 3 finite numbers"),
        ("0.1 0.2 0.3", "0.1 nan 0.3", "xyz to be 3 finite numbers"),
        ("0.1 0.2 0.3", "0.1 1e999 0.3", "xyz to be 3 finite numbers"),
        ("0 0 2", "0 0 0", "'wrist' has a zero xyz"),
        ('upper="4e-2"', 'lower="1" upper="0"', "'left' needs lower ≤ upper"),
        ("</robot>", "", "line 27: broken XML"),
        ("robot", "mujoco", "begins with <robot>, not <mujoco>"),
    ],
    ids=lambda x: x[:20],
)
def test_refusals_name_the_cause(old, new, message):
    assert old in TEXT
    with pytest.raises(jg.FormatError, match=message):
        read(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('mimic joint="left"', 'mimic joint="gone"', "'right' mimics 'gone'"),
        ('<limit upper="4e-2" velocity="0"/>', "", "no <limit>"),
        ('upper="4e-2"', "", "both zero"),
        ('<axis xyz="0 0 2"/>', '<axis xyz="0 0 2"/><axis xyz="1 0 0"/>', "only the first <axis>"),
    ],
)
def test_doubts(old, new, message):
    with pytest.warns(jg.FormatWarning) as caught:
        read(TEXT.replace(old, new))
    assert any(message in str(warning.message) for warning in caught)


def test_a_long_chain_and_deep_nesting():
    links = "".join(f'<link name="{k}"/>' + RING.format(k, k + 1) for k in range(3000))
    nest = "<a>" * 100_000 + "</a>" * 100_000
    assert len(read(f'<robot>{links}<link name="3000"/>{nest}</robot>').links) == 3001


def test_fuzzing_raises_nothing_but_format_errors():
    rng, words = np.random.default_rng(0), re.findall(r'"[^"]*"|<[^>"]*>|[^"<]+|.', TEXT)
    odd = ['""', '"inf"', '"-1e308"', '"1e-320 0 0"', '"9e14 9e14 9e14"', '"0"', '"&#0;"', "<!--"]
    strings, outcomes = [word for word in words if word[0] == '"'] + odd, set()
    for trial in range(1500):
        changed = list(words)
        for k in rng.integers(len(words), size=rng.integers(1, 4)):
            changed[k] = rng.choice(
                strings if changed[k][:1] == '"' else ["", changed[k] * 2, *odd]
            )
        data = bytearray("".join(changed).encode())
        if trial % 4 == 0:
            data[rng.integers(len(data))] = rng.integers(256)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.FormatWarning)
            try:
                robot = read(bytes(data))
            except jg.FormatError:
                outcomes.add("refused")
            else:
                outcomes.add("read")
                assert np.isfinite(robot.origins.parameters()).all()
    assert outcomes == {"read", "refused"}
