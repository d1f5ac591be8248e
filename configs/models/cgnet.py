# CGNet M3N21 (Wu et al., 2020) for its authors' Cityscapes weights. They have no licence, and are not fetched.
model = dict(
    type="EncoderDecoder",
    # Its authors subtract the mean colour, and don't scale.
    data_preprocessor=dict(
        type="SegDataPreProcessor", mean=[72.39239876, 82.90891754, 73.15835921], std=[1, 1, 1], bgr_to_rgb=True
    ),
    backbone=dict(type="CGNet", norm_cfg=dict(type="BN", eps=1e-3)),
    # A bare classifier on the last stage.
    decode_head=dict(
        type="FCNHead",
        num_convs=0,
        concat_input=False,
        in_index=2,
        in_channels=256,
        channels=256,
        num_classes=19,
        dropout_ratio=0,
    ),
    test_cfg=dict(mode="whole"),
)
_half_of_cityscapes = dict(type="Resize", scale=(1024, 512), keep_ratio=False)
test_pipeline = [dict(type="LoadImageFromFile"), _half_of_cityscapes, dict(type="PackSegInputs")]
# It supplies the names and colours of the classes.
test_dataloader = dict(dataset=dict(type="CityscapesDataset"))
