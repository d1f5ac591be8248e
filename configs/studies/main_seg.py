_base_ = "_base_/carlatta.py"
methods = ["source", "bn", "memo", "tent", "cotta", "gold-paper", "gold"]
