"""Recordings, stored results and C export."""
