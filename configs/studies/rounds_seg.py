streams = {"day2night": "configs/carla/gold_day2night.py"}
methods = ["source", "tent", "cotta", "gold-paper", "gold"]
options = {"data.rounds": 10}
