_base_ = "../_base_/carlatta_day2night.py"
method = dict(name="gold")
# A calibration from the drive that the model was trained on.
clean = "@source"
