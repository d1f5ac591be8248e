# CarlaTTA's source model: DeepLabV2 on ResNet-101. It loads the benchmark's ckpt_seg.pth as it is.
model = dict(
    type="DeepLabV2",
    data_preprocessor=dict(
        type="SegDataPreProcessor",
        mean=[104.00698793, 116.66876762, 122.67891434],  # BGR
        std=[1.0, 1.0, 1.0],
        bgr_to_rgb=False,
        size=(512, 1024),  # the training crop
    ),
    backbone=dict(
        type="DeepLabV2ResNet",
        depth=101,
        style="caffe",
        strides=(1, 2, 1, 1),
        dilations=(1, 1, 2, 4),
        out_indices=(3,),
    ),
    decode_head=dict(type="DeepLabV2Head", in_channels=2048, num_classes=14, align_corners=True),
    train_cfg=dict(),
    test_cfg=dict(mode="whole"),
)

test_pipeline = [
    dict(type="LoadImageFromFile"),
    # The short side becomes 1024, with the benchmark's filter.
    dict(type="Resize", scale=(8192, 1024), keep_ratio=True, interpolation="bicubic", backend="pillow"),
    dict(type="LoadAnnotations"),
    dict(type="PackSegInputs"),
]
