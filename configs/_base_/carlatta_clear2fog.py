_base_ = "./carlatta.py"
data = dict(sequence="clear2fog")
