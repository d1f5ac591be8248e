"""The benchmark: its frames, models, methods and figures. `run.py` and `cost.py` use it."""
