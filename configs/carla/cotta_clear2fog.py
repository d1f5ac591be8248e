_base_ = ["../_base_/carlatta_clear2fog.py", "../_base_/carlatta_protocol.py"]
method = dict(name="cotta")
