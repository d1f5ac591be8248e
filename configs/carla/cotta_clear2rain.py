_base_ = ["../_base_/carlatta_clear2rain.py", "../_base_/carlatta_protocol.py"]
method = dict(name="cotta")
