# A grid: the small CIFAR-10 sets, sorted by class and as they are. Paths are from the checkout.
_cifar = "data/small/cifar10"
_model = {"task": "classification", "model": f"{_cifar}/resnet32.py:build"}
_sorted = {**_model, "data.class_order": "sorted", "batch_size": 64}
streams = {
    "clean-sorted": {**_sorted, "data.input": f"{_cifar}/source.npz"},
    "corrupted-sorted": {**_sorted, "data.input": f"{_cifar}/corrupted.npz"},
    "corrupted": {**_model, "data.input": f"{_cifar}/corrupted.npz", "batch_size": 200},
}
methods = ["source", "bn", "lame", "rotta"]
