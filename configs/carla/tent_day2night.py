_base_ = ["../_base_/carlatta_day2night.py", "../_base_/carlatta_protocol.py"]
method = dict(name="tent")
