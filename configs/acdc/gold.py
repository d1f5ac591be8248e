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

# As in CoTTA's code for ACDC, which keeps the source's BatchNorm statistics.
_published = dict(optimizer="adam", lr=6e-5 / 8, weight_decay=0.0, norm_share=0.0)
method_settings = {
    "cotta": dict(**_published, per_pixel=True, anchor_confidence=0.69, scales=(0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)),
    "tent": _published,
}
