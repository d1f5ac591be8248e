_base_ = ["_base_/cifar10c.py"]

method = dict(name="gold-paper")
