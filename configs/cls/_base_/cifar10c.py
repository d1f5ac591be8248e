task = "classification"
model = "robustbench:Standard"
data = dict(benchmark="cifar10c")
batch_size = 200
