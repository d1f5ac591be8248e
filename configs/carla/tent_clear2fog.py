_base_ = "../_base_/carlatta_clear2fog.py"
method = dict(name="tent")
