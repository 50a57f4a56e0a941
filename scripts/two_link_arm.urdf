<?xml version="1.0"?>
<!-- Two links that hang from a bracket and swing in one plane. SI units. -->
<robot name="two_link_arm">
  <link name="bracket"/>
  <joint name="shoulder" type="revolute">
    <parent link="bracket"/>
    <child link="upper_arm"/>
    <axis xyz="0 1 0"/>
    <limit lower="-1.2" upper="1.2" velocity="6" effort="6"/>
    <dynamics damping="0.5" friction="0.1"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0 0 -0.25"/>
      <mass value="2.5"/>
      <inertia ixx="0.06" iyy="0.06" izz="0.002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="elbow" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0 0 -0.5"/>
    <axis xyz="0 1 0"/>
    <limit lower="-1.2" upper="1.2" velocity="8" effort="2"/>
    <dynamics damping="0.3" friction="0.1"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0 0 -0.27"/>
      <mass value="1.5"/>
      <inertia ixx="0.05" iyy="0.05" izz="0.001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
</robot>
