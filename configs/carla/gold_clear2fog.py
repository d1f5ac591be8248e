_base_ = "../_base_/carlatta_clear2fog.py"
method = dict(name="gold")
# A calibration from the drive that the model was trained on.
clean = "@source"
