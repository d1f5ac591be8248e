_base_ = ["gold.py"]

method = dict(name="tent")
