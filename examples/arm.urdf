<?xml version="1.0"?>
<!-- A seven-joint arm, 1.3 m tall, whose joints turn about z and y in turn. -->
<robot name="arm">
  <link name="base">
    <collision><origin xyz="0 0 0.14"/><geometry><cylinder radius="0.08" length="0.12"/></geometry></collision>
  </link>
  <link name="turret"/>
  <link name="shoulder"/>
  <link name="upper_arm">
    <collision><origin xyz="0 0 0.2"/><geometry><cylinder radius="0.06" length="0.4"/></geometry></collision>
  </link>
  <link name="elbow"/>
  <link name="forearm">
    <collision><origin xyz="0 0 0.2"/><geometry><cylinder radius="0.05" length="0.4"/></geometry></collision>
  </link>
  <link name="wrist"/>
  <link name="hand">
    <collision><origin xyz="0 0 0.09"/><geometry><sphere radius="0.05"/></geometry></collision>
  </link>
  <link name="tool0"/>
  <joint name="pan" type="revolute">
    <parent link="base"/><child link="turret"/><origin xyz="0 0 0.34"/>
    <axis xyz="0 0 1"/><limit lower="-2.96" upper="2.96" velocity="2" effort="100"/>
  </joint>
  <joint name="lift" type="revolute">
    <parent link="turret"/><child link="shoulder"/><origin xyz="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-2.09" upper="2.09" velocity="2" effort="100"/>
  </joint>
  <joint name="upper_roll" type="revolute">
    <parent link="shoulder"/><child link="upper_arm"/><origin xyz="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.96" upper="2.96" velocity="2" effort="100"/>
  </joint>
  <joint name="bend" type="revolute">
    <parent link="upper_arm"/><child link="elbow"/><origin xyz="0 0 0.4"/>
    <axis xyz="0 1 0"/><limit lower="-2.09" upper="2.09" velocity="2" effort="100"/>
  </joint>
  <joint name="fore_roll" type="revolute">
    <parent link="elbow"/><child link="forearm"/><origin xyz="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.96" upper="2.96" velocity="2" effort="100"/>
  </joint>
  <joint name="flex" type="revolute">
    <parent link="forearm"/><child link="wrist"/><origin xyz="0 0 0.4"/>
    <axis xyz="0 1 0"/><limit lower="-2.09" upper="2.09" velocity="2" effort="100"/>
  </joint>
  <joint name="twist" type="revolute">
    <parent link="wrist"/><child link="hand"/><origin xyz="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-3.05" upper="3.05" velocity="2" effort="100"/>
  </joint>
  <joint name="flange" type="fixed">
    <parent link="hand"/><child link="tool0"/><origin xyz="0 0 0.14"/>
  </joint>
</robot>
