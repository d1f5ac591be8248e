_base_ = "../_base_/carlatta_dynamic.py"
method = dict(name="gold")
