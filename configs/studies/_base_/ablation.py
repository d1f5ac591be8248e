methods = ["gold-paper", "gold"]

# The paper's six rows. Where the AGOP is on, it has the benchmark's own rate.
settings = {
    "no subspace": {"method.basis": "none", "method.contrastive_weight": 0},
    "WtW": {"method.agop_rate": 0, "method.contrastive_weight": 0},
    "WtW + contrast": {"method.agop_rate": 0, "method.contrastive_weight": 1},
    "WtW + AGOP": {"method.contrastive_weight": 0},
    "AGOP + contrast": {"method.basis": "random", "method.contrastive_weight": 1},
    "WtW + AGOP + contrast": {"method.contrastive_weight": 1},
    # What the subspace adds to the default method.
    "without its adapter": {"method": "gold", "method.basis": "none"},
    "random fixed basis": {"method": "gold", "method.basis": "random", "method.agop_rate": 0},
    "as shipped": {"method": "gold"},
}
