_base_ = "./carlatta.py"
data = dict(sequence="day2night")
