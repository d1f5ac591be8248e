_base_ = "../_base_/carlatta_highway.py"
method = dict(name="gold")
