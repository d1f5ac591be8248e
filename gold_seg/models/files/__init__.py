"""Checkpoints and configs, read safely."""
