# rmt needs --source.
_base_ = "_base_/corruptions.py"
methods = ["source", "bn", "tent", "adacontrast", "cotta", "rmt", "eata", "sar", "becotta", "santa", "obao", "roid"]
methods += ["gold-paper", "gold"]
seeds = [0, 1, 2, 3, 4]
