task = "classification"
model = "robustbench:Hendrycks2020AugMix_ResNeXt"
data = dict(benchmark="cifar100c")
batch_size = 200

# Where a method's settings for this benchmark differ from its defaults, which are for CIFAR10-C.
method_settings = {
    "cotta": dict(anchor_confidence=0.72),
}
