_base_ = "../_base_/carlatta_day2night.py"
method = dict(name="tent")
