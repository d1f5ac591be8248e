# The paper's table and picture. Each rival runs with the settings of the paper and with those of the benchmark.
streams = {}
for _name in ("day2night", "clear2fog", "clear2rain", "dynamic", "highway"):
    streams[_name] = f"configs/carla/gold_{_name}.py"
methods = ["source", "memo", "tent", "cotta", "gold-paper", "gold"]
titles = {"source": "Source", "memo": "MEMO", "tent": "TENT", "cotta": "CoTTA"}

_adam = {"method.optimizer": "adam", "method.lr": 1e-3, "method.weight_decay": 0}
_sgd = {"method.optimizer": "sgd", "method.lr": 2.5e-4, "method.weight_decay": 5e-4}
settings = {
    # TENT, CoTTA and gold-paper predict a frame, learn from it, and never reset. MEMO resets by its definition.
    "paper": [{"method": _method, **_adam} for _method in ("memo", "tent", "cotta", "gold-paper")],
    # The benchmark's code steps on two crops and then predicts the frame. Its TENT forgets each frame.
    "benchmark": [
        {"method": "memo", **_sgd},
        {"method": "tent", **_sgd, "method.crops": 2, "method.forget": True},
        {"method": "cotta", **_sgd, "method.crops": 2},
    ],
    "default": {"method": "gold"},
    "no adapter": {"method": "gold", "method.adapter_rate": 0},
    "no source data": {"method": "gold", "clean": []},
}
