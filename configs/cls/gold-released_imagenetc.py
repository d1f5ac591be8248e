# The settings of the authors' released code, which differ from their paper's. They need --source.
_base_ = ["_base_/imagenetc.py"]

method = dict(
    name="gold-paper",
    lr=0.01,
    rank=256,
    agop_rate=0.02,
    contrastive_weight=2.0,
    warm_up_images=50000,
    sum_logits=True,
    projector_width=128,
    strong_views=True,
    refresh_every=50,
)
