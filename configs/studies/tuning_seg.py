# The baselines' search, for streams that are thinned to every 8th frame. A setting's name has its values for a whole
# stream, and its rates are raised so that as much is learnt and forgotten over the same stretch of road.
streams = {"day2night": "configs/carla/gold_day2night.py"}
methods = ["source", "bn", "diga", "dua", "tent", "eata", "roid", "gtta-st", "sar", "cotta", "memo"]

_stride = 8
# The statistics that bn's search found, and the optimiser that the gradient methods' searches take.
_blend = dict(norm_share=0.3, norm_rate=0.05, norm_from_source=False)
_adam = dict(**_blend, optimizer="adam", weight_decay=0.0)
_searched = {
    "bn": [
        {},
        dict(norm_share=0.1),
        dict(norm_rate=0.1),
        dict(norm_share=0.5),
        *[dict(norm_share=_share, norm_rate=0.05, norm_from_source=False) for _share in (0.2, 0.3, 0.4, 0.55, 0.7)],
    ],
    "diga": [dict(prototype_rate=0.1), dict(**_blend, prototype_rate=0.1, vote_share=0.4)],
    "dua": [
        dict(first_rate=_first, least_rate=_least, decay=0.94)
        for _first, _least in ((0.03, 0.002), (0.1, 0.005), (0.1, 0.05))
    ],
    "tent": [dict(**_adam, lr=_lr) for _lr in (3e-5, 1e-4, 3e-4)],
    "eata": [dict(**_adam, lr=_lr, redundancy_margin=0.9) for _lr in (1e-4, 3e-4)],
    "roid": [
        dict(**_adam, lr=_lr, consistency=False, source_momentum=_kept)
        for _lr, _kept in ((1e-4, 0.99), (3e-4, 0.99), (1.5e-3, 0.99), (4e-4, 0.95))
    ],
    "gtta-st": [dict(**_adam, lr=_lr) for _lr in (3e-6, 1e-5)],
    # These cost 4 to 9 plain passes, so each has one candidate.
    "sar": [dict(**_adam, lr=1e-4)],
    "cotta": [dict(**_adam, lr=1e-5, teacher_momentum=0.999)],
    "memo": [dict(prior_strength=2.0, views=1)],
}

settings = {}
for _method, _candidates in _searched.items():
    for _values in _candidates:
        _options = {"method": _method}
        if _values.get("optimizer") == "adam":
            _options["method.momentum"] = 0.9**_stride
        for _key, _value in _values.items():
            if _key == "lr":
                _value = _value * _stride
            elif _key.endswith("_rate"):
                _value = 1 - (1 - _value) ** _stride
            elif _key in ("source_momentum", "teacher_momentum", "decay"):
                _value = _value**_stride
            _options[f"method.{_key}"] = _value
        settings[" ".join([_method, *[f"{_key}={_value}" for _key, _value in _values.items()]])] = _options
