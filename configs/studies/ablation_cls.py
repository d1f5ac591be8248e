_base_ = ["_base_/corruptions.py", "_base_/ablation.py"]
