_base_ = ["_base_/imagenetc.py"]

method = dict(name="gold")
