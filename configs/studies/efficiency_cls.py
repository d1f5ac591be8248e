# rmt and gtta need --source.
streams = {"CIFAR100-C": "configs/cls/gold_cifar100c.py"}
methods = ["source", "tent", "cotta", "rmt", "gtta", "santa", "gold-paper", "gold"]
probe = "efficiency"
