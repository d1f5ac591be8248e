_base_ = ["_base_/carlatta.py", "_base_/sweeps.py"]
