# The benchmark's code steps on two 512×1024 crops and then predicts the frame. Its TENT forgets each frame.
method_settings = {"tent": dict(crops=2, forget=True), "cotta": dict(crops=2)}
