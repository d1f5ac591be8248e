_base_ = "_base_/blended.py"
method = dict(name="bn")
