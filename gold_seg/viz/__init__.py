"""Overlays, video, plots and the report."""
