task = "classification"
model = "robustbench:Standard_R50"
data = dict(benchmark="imagenetc")
batch_size = 64

# Where a method's settings for this benchmark differ from its defaults, which are for CIFAR10-C.
method_settings = {
    "cotta": dict(optimizer="sgd", lr=0.01, restore=0.001, anchor_confidence=0.1),
    "gold-paper": dict(agop_rate=0.02),
    "memo": dict(lr=2.5e-4, views=64),
    "tent": dict(optimizer="sgd", lr=2.5e-4),
}
