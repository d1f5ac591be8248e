_base_ = "_base_/blended.py"
method = dict(name="roid", optimizer="adam", weight_decay=0.0, lr=3e-4, consistency=False)
