_base_ = "./models/deeplabv2.py"
task = "segmentation"
# Looked for under data.root. Where CarlaTTA is absent, the shipped model runs on the built-in drive.
benchmark_model = True
checkpoint = "ckpt/clear/ckpt_seg.pth"
