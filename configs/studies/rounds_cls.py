# rmt needs --source.
streams = {"CIFAR10-C": "configs/cls/gold_cifar10c.py"}
methods = ["tent", "cotta", "rmt", "becotta", "santa", "eata", "sar", "vida", "gold-paper", "gold"]
options = {"data.rounds": 10}
