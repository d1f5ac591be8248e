_base_ = "../_base_/carlatta_clear2rain.py"
method = dict(name="gold-paper")
