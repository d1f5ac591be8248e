_base_ = ["_base_/cifar100c.py"]

method = dict(name="gold-paper")
