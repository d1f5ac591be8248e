"""Drives in the CARLA simulator, live or recorded."""
