"""The models and frames of `panel.py`."""
