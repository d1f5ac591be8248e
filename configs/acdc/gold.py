# Cityscapes → ACDC, the protocol of CoTTA (Wang et al., CVPR 2022): SegFormer-B5 meets the training frames of
# fog, night, rain and snow at half size, ten times over, and is never reset. --method chooses another method.
_base_ = ["mmseg::_base_/models/segformer_mit-b0.py"]

task = "segmentation"
method = dict(name="gold")

model = dict(
    backbone=dict(embed_dims=64, num_layers=[3, 6, 40, 3]),
    decode_head=dict(in_channels=[64, 128, 320, 512]),
)
checkpoint = "data/acdc/segformer_mit-b5_8x1_1024x1024_160k_cityscapes_20211206_072934-87a052ec.pth"

test_pipeline = [
    dict(type="LoadImageFromFile"),
    dict(type="Resize", scale=(960, 540), keep_ratio=True),
    dict(type="PackSegInputs"),
]

data = dict(
    dataset=[
        dict(
            domain=condition,
            type="CityscapesDataset",
            data_root="data/acdc",
            data_prefix=dict(img_path=f"rgb_anon/{condition}/train", seg_map_path=f"gt/{condition}/train"),
            img_suffix="_rgb_anon.png",
            seg_map_suffix="_gt_labelTrainIds.png",
        )
        for condition in ("fog", "night", "rain", "snow")
    ],
    rounds=10,
)
