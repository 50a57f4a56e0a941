"""The testbed: robot, Kinect, tracker, recorder and a simulated rig."""
