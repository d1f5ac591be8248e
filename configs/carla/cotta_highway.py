_base_ = ["../_base_/carlatta_highway.py", "../_base_/carlatta_protocol.py"]
method = dict(name="cotta")
