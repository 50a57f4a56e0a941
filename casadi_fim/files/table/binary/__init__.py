"""Logs that are not text: arrays in memory or in files, workbooks, and ROS bags."""
