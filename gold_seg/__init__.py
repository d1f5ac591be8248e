"""Test-time adaptation for mmseg models and image classifiers."""
