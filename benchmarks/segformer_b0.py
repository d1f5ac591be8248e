# SegFormer-B0 from mmseg's zoo, on whole frames.
_base_ = "mmseg::segformer/segformer_mit-b0_8xb1-160k_cityscapes-1024x1024.py"
model = dict(test_cfg=dict(mode="whole"))
