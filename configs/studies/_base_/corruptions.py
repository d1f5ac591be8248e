streams = {
    "CIFAR10-C": "configs/cls/gold_cifar10c.py",
    "CIFAR100-C": "configs/cls/gold_cifar100c.py",
    "ImageNet-C": "configs/cls/gold_imagenetc.py",
}
