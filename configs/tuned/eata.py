_base_ = "_base_/blended.py"
method = dict(name="eata", optimizer="adam", weight_decay=0.0, lr=1e-4, redundancy_margin=0.9)
