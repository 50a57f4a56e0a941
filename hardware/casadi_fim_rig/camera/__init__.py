"""The Kinect, its frames and its clock."""
