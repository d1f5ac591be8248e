_base_ = ["gold.py"]

method = dict(name="cotta")
