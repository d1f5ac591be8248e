model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(type="SegDataPreProcessor", mean=[128] * 3, std=[64] * 3, bgr_to_rgb=True),
    backbone=dict(type="UNet", base_channels=4, num_stages=2, strides=(1, 1), enc_num_convs=(1, 1), dec_num_convs=(1,),
                  downsamples=(True,), enc_dilations=(1, 1), dec_dilations=(1,)),
    decode_head=dict(type="FCNHead", in_channels=4, channels=6, num_convs=1, concat_input=False, num_classes=14),
    test_cfg=dict(mode="whole"),
)
