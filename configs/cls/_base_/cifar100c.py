task = "classification"
model = "robustbench:Hendrycks2020AugMix_ResNeXt"
data = dict(benchmark="cifar100c")
batch_size = 200

# Where a method's settings for this benchmark differ from its defaults, which are for CIFAR10-C.
method_settings = {
    "cotta": dict(anchor_confidence=0.72),
    "eata": dict(redundancy_margin=0.1),
    "obao": dict(buffer_size=200, relation_weight=200.0),
    "petal": dict(anchor_confidence=0.72),
    "rdumb": dict(redundancy_margin=0.1),
    "vida": dict(lr=3e-4, adapter_lr=1e-6),
}
