"""Frames in: folders, video, benchmarks, the simulator and the built-in drive."""
