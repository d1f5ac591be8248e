_base_ = "_base_/blended.py"
method = dict(name="gtta-st", optimizer="adam", weight_decay=0.0, lr=3e-6)
