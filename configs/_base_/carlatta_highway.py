_base_ = "./carlatta.py"
data = dict(sequence="highway")
checkpoint = "ckpt/clear_highway/ckpt_seg.pth"
