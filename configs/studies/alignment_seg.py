_base_ = "_base_/carlatta.py"
methods = ["gold-paper", "gold"]
probe = "alignment"
