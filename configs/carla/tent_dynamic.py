_base_ = ["../_base_/carlatta_dynamic.py", "../_base_/carlatta_protocol.py"]
method = dict(name="tent")
