task = "classification"
model = "robustbench:Standard_R50"
data = dict(benchmark="imagenetc")
batch_size = 64

# Where a method's settings for this benchmark differ from its defaults, which are for CIFAR10-C.
method_settings = {
    "cotta": dict(optimizer="sgd", lr=0.01, restore=0.001, anchor_confidence=0.1, symmetric=True),
    "deyo": dict(optimizer="sgd", lr=2.5e-4),
    "eata": dict(
        optimizer="sgd", lr=2.5e-4, redundancy_margin=0.05, fisher_weight=2000.0, fisher_images=2000, source_batch=64
    ),
    "gold-paper": dict(agop_rate=0.02),
    "memo": dict(lr=2.5e-4, views=64),
    "obao": dict(optimizer="sgd", lr=0.01, entropy_margin=0.2, replay_batch=64, replay_weight=0.5),
    "petal": dict(optimizer="sgd", lr=0.01, restore=0.003, anchor_confidence=0.1, symmetric=True, prior_weight=1e-11),
    "rdumb": dict(optimizer="sgd", lr=2.5e-4, redundancy_margin=0.05),
    "rmt": dict(optimizer="sgd", lr=0.01, source_batch=64),
    "roid": dict(optimizer="sgd", lr=2.5e-4),
    "santa": dict(optimizer="sgd", lr=0.01),
    "sar": dict(lr=2.5e-4),
    "tent": dict(optimizer="sgd", lr=2.5e-4),
    "vida": dict(optimizer="sgd", lr=5e-7, adapter_lr=2e-7, adapter_momentum=0.8, threshold=0.2, restore=0.0),
}
