# The winners of configs/studies/tuning_seg.py hold a method alone. Give the model and the frames with flags.
task = "segmentation"
method = dict(norm_share=0.3, norm_rate=0.05, norm_from_source=False)
