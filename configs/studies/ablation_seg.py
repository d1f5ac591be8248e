_base_ = ["_base_/carlatta.py", "_base_/ablation.py"]
