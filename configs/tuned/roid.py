# The rate is the best of four on real frames that no table scores:
# benchmarks/run.py open --unscored --figures trial.json --columns "roid lr=1e-5" "roid lr=3e-5" roid "roid lr=3e-4"
_base_ = "_base_/blended.py"
method = dict(name="roid", optimizer="adam", weight_decay=0.0, lr=1e-4, consistency=False)
