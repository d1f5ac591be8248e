# The settings of the authors' released code, which differ from their paper's. They need --source.
_base_ = ["_base_/cifar100c.py"]

method = dict(
    name="gold-paper",
    trains="all",
    warm_up_images=50000,
    sum_logits=True,
    projector_width=128,
    strong_views=True,
    refresh_every=50,
)
