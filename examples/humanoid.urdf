<?xml version="1.0"?>
<!-- A stick figure of 16 joints, facing along x, with z up. -->
<robot name="humanoid">
  <link name="pelvis"/>
  <link name="abdomen"/>
  <link name="torso"/>
  <link name="left_hip"/>
  <link name="left_thigh"/>
  <link name="left_shin"/>
  <link name="left_foot"/>
  <link name="left_shoulder"/>
  <link name="left_upper_arm"/>
  <link name="left_forearm"/>
  <link name="right_hip"/>
  <link name="right_thigh"/>
  <link name="right_shin"/>
  <link name="right_foot"/>
  <link name="right_shoulder"/>
  <link name="right_upper_arm"/>
  <link name="right_forearm"/>
  <link name="head"/>
  <link name="left_toe"/>
  <link name="left_hand"/>
  <link name="right_toe"/>
  <link name="right_hand"/>
  <joint name="waist_turn" type="revolute">
    <parent link="pelvis"/><child link="abdomen"/><origin xyz="0 0 0.1"/>
    <axis xyz="0 0 1"/><limit lower="-1" upper="1" velocity="8" effort="100"/>
  </joint>
  <joint name="waist_bend" type="revolute">
    <parent link="abdomen"/><child link="torso"/><origin xyz="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-0.5" upper="1" velocity="8" effort="100"/>
  </joint>
  <joint name="left_hip_pitch" type="revolute">
    <parent link="pelvis"/><child link="left_hip"/><origin xyz="0 0.1 -0.05"/>
    <axis xyz="0 1 0"/><limit lower="-1.6" upper="1" velocity="8" effort="100"/>
  </joint>
  <joint name="left_hip_roll" type="revolute">
    <parent link="left_hip"/><child link="left_thigh"/><origin xyz="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-0.4" upper="0.8" velocity="8" effort="100"/>
  </joint>
  <joint name="left_knee" type="revolute">
    <parent link="left_thigh"/><child link="left_shin"/><origin xyz="0 0 -0.42"/>
    <axis xyz="0 1 0"/><limit lower="0" upper="2.2" velocity="8" effort="100"/>
  </joint>
  <joint name="left_ankle" type="revolute">
    <parent link="left_shin"/><child link="left_foot"/><origin xyz="0 0 -0.42"/>
    <axis xyz="0 1 0"/><limit lower="-0.8" upper="0.8" velocity="8" effort="100"/>
  </joint>
  <joint name="left_shoulder_pitch" type="revolute">
    <parent link="torso"/><child link="left_shoulder"/><origin xyz="0 0.2 0.4"/>
    <axis xyz="0 1 0"/><limit lower="-2" upper="1.4" velocity="8" effort="100"/>
  </joint>
  <joint name="left_shoulder_roll" type="revolute">
    <parent link="left_shoulder"/><child link="left_upper_arm"/><origin xyz="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-0.3" upper="1.5" velocity="8" effort="100"/>
  </joint>
  <joint name="left_elbow" type="revolute">
    <parent link="left_upper_arm"/><child link="left_forearm"/><origin xyz="0 0 -0.3"/>
    <axis xyz="0 1 0"/><limit lower="-2.2" upper="0" velocity="8" effort="100"/>
  </joint>
  <joint name="right_hip_pitch" type="revolute">
    <parent link="pelvis"/><child link="right_hip"/><origin xyz="0 -0.1 -0.05"/>
    <axis xyz="0 1 0"/><limit lower="-1.6" upper="1" velocity="8" effort="100"/>
  </joint>
  <joint name="right_hip_roll" type="revolute">
    <parent link="right_hip"/><child link="right_thigh"/><origin xyz="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-0.8" upper="0.4" velocity="8" effort="100"/>
  </joint>
  <joint name="right_knee" type="revolute">
    <parent link="right_thigh"/><child link="right_shin"/><origin xyz="0 0 -0.42"/>
    <axis xyz="0 1 0"/><limit lower="0" upper="2.2" velocity="8" effort="100"/>
  </joint>
  <joint name="right_ankle" type="revolute">
    <parent link="right_shin"/><child link="right_foot"/><origin xyz="0 0 -0.42"/>
    <axis xyz="0 1 0"/><limit lower="-0.8" upper="0.8" velocity="8" effort="100"/>
  </joint>
  <joint name="right_shoulder_pitch" type="revolute">
    <parent link="torso"/><child link="right_shoulder"/><origin xyz="0 -0.2 0.4"/>
    <axis xyz="0 1 0"/><limit lower="-2" upper="1.4" velocity="8" effort="100"/>
  </joint>
  <joint name="right_shoulder_roll" type="revolute">
    <parent link="right_shoulder"/><child link="right_upper_arm"/><origin xyz="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-1.5" upper="0.3" velocity="8" effort="100"/>
  </joint>
  <joint name="right_elbow" type="revolute">
    <parent link="right_upper_arm"/><child link="right_forearm"/><origin xyz="0 0 -0.3"/>
    <axis xyz="0 1 0"/><limit lower="-2.2" upper="0" velocity="8" effort="100"/>
  </joint>
  <joint name="neck" type="fixed">
    <parent link="torso"/><child link="head"/><origin xyz="0 0 0.55"/>
  </joint>
  <joint name="left_toe_joint" type="fixed">
    <parent link="left_foot"/><child link="left_toe"/><origin xyz="0.17 0 -0.06"/>
  </joint>
  <joint name="left_wrist" type="fixed">
    <parent link="left_forearm"/><child link="left_hand"/><origin xyz="0 0 -0.3"/>
  </joint>
  <joint name="right_toe_joint" type="fixed">
    <parent link="right_foot"/><child link="right_toe"/><origin xyz="0.17 0 -0.06"/>
  </joint>
  <joint name="right_wrist" type="fixed">
    <parent link="right_forearm"/><child link="right_hand"/><origin xyz="0 0 -0.3"/>
  </joint>
</robot>
