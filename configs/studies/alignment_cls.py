_base_ = "_base_/corruptions.py"
methods = ["gold-paper", "gold"]
probe = "alignment"
