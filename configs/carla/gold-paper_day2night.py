_base_ = "../_base_/carlatta_day2night.py"
method = dict(name="gold-paper")
# Prototypes from the drive that the model was trained on.
clean = "@source"
