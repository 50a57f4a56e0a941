"""A rig in software, against which the real drivers run unchanged."""
