methods = ["gold-paper"]

# The paper's α, r, τ, T_eig and η, each alone.
sweeps = {
    "method.agop_rate": [0.02, 0.1, 0.2, 0.5, 0.8],
    "method.rank": [16, 32, 64, 128, 256],
    "method.confidence": [0.6, 0.7, 0.8, 0.9, 0.95],
    "method.refresh_every": [2, 5, 10, 20, 50],
    "method.lr": [0.001, 0.01, 0.1, 1, 10, 100],  # the paper's range leaves out its own default, 0.001
}
