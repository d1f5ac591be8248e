# rmt needs --source.
_base_ = "_base_/corruptions.py"
methods = ["tent", "adacontrast", "cotta", "rmt", "santa", "gold-paper", "gold"]
sweeps = {"batch_size": [4, 16, 32, 64]}
