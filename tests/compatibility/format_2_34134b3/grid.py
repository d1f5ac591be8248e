streams = {"night": {"model": "model.py:build", "checkpoint": "model.pth", "data.input": "drive/images",
                     "data.labels": "drive/labels", "gallery": False}}
methods = ["source", "gold"]
