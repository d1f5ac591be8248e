task = "segmentation"
method = dict(name="dua", least_rate=0.05)
