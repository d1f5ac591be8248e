# A model for CamVid with no BatchNorm and another head. The benchmark trains it, and supplies the two paths.
default_scope = "mmseg"
randomness = dict(seed=0)
norm = dict(type="GN", num_groups=8)
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(
        type="SegDataPreProcessor",
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
        size=(192, 192),
    ),
    backbone=dict(type="ResNet", depth=18, norm_cfg=norm, zero_init_residual=False),
    neck=dict(type="FPN", in_channels=[64, 128, 256, 512], out_channels=48, num_outs=4),
    decode_head=dict(
        type="FPNHead",
        in_channels=[48] * 4,
        in_index=[0, 1, 2, 3],
        feature_strides=[4, 8, 16, 32],
        channels=48,
        num_classes=11,
        norm_cfg=norm,
        loss_decode=dict(type="CrossEntropyLoss", class_weight=[1, 1, 4, 1, 1.5, 1, 3, 3, 1.5, 4, 4]),
    ),
    train_cfg=dict(),
    test_cfg=dict(mode="whole"),
)
# From timm's ResNet-18, of which only the convolutions fit. They shorten the training.
model["backbone"]["init_cfg"] = dict(type="Pretrained", checkpoint=None)

classes = "sky building pole road sidewalk tree sign fence car pedestrian bicyclist".split()  # noqa: SIM905
train_dataloader = dict(
    batch_size=3,
    sampler=dict(type="InfiniteSampler", shuffle=True),
    dataset=dict(
        type="BaseSegDataset",
        metainfo=dict(classes=classes),
        data_root=None,
        img_suffix=".png",
        data_prefix=dict(img_path="images", seg_map_path="labels"),
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="LoadAnnotations"),
            dict(type="RandomCrop", crop_size=(192, 192), cat_max_ratio=0.6),
            dict(type="RandomFlip", prob=0.5),
            dict(type="PackSegInputs"),
        ],
    ),
)
iterations = 900
train_cfg = dict(type="IterBasedTrainLoop", max_iters=iterations)
optim_wrapper = dict(
    optimizer=dict(type="AdamW", lr=2e-3, weight_decay=0.01, fused=True),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.4))),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.1, end=30, by_epoch=False),
    dict(type="PolyLR", power=0.9, begin=30, end=iterations, by_epoch=False),
]
log_processor = dict(by_epoch=False)
default_hooks = dict(
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", by_epoch=False, interval=iterations, max_keep_ckpts=1),
)
