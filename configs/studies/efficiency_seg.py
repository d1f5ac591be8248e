streams = {"day2night": "configs/carla/gold_day2night.py"}
methods = ["source", "bn", "tent", "cotta", "gold-paper", "gold"]
probe = "efficiency"
