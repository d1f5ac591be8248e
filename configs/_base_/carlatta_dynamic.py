_base_ = "./carlatta.py"
data = dict(sequence="dynamic")
