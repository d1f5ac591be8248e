_base_ = "_base_/blended.py"
method = dict(name="tent", optimizer="adam", weight_decay=0.0, lr=1e-4)
