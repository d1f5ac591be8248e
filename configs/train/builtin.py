# Trains the shipped street model on clear weather, with no change of colour or brightness.
_base_ = ["../_base_/models/builtin.py"]
custom_imports = dict(imports=["gold_seg.streams.builtin.dataset"])
default_scope = "mmseg"
randomness = dict(seed=0)

# Small and rare classes weigh more, or so short a schedule would never learn them.
model = dict(decode_head=dict(loss_decode=dict(class_weight=[1, 2, 1, 4, 4, 4, 4, 4, 1, 3, 1, 4, 1.5, 2.5])))

# The test drives have seed 0 unless told otherwise.
train_dataloader = dict(
    batch_size=3,
    sampler=dict(type="InfiniteSampler", shuffle=True),
    dataset=dict(
        type="BuiltInDataset",
        frames=720,
        first_seed=100_000,
        pipeline=[
            dict(type="RandomCrop", crop_size=(256, 256)),
            dict(type="RandomFlip", prob=0.5),
            dict(type="HalveLabels"),
            dict(type="PackSegInputs"),
        ],
    ),
)
val_dataloader = dict(
    batch_size=1,
    sampler=dict(type="DefaultSampler", shuffle=False),
    dataset=dict(type="BuiltInDataset", frames=42, first_seed=200_000, pipeline=[dict(type="PackSegInputs")]),
)
val_evaluator = dict(type="IoUMetric")
val_cfg = dict()

iterations = 2700
train_cfg = dict(type="IterBasedTrainLoop", max_iters=iterations, val_interval=iterations // 3)
optim_wrapper = dict(optimizer=dict(type="AdamW", lr=6e-3, weight_decay=0.05))
param_scheduler = [
    dict(type="LinearLR", start_factor=0.1, end=50, by_epoch=False),
    dict(type="PolyLR", power=0.9, begin=50, end=iterations, by_epoch=False),
]
log_processor = dict(by_epoch=False)
default_hooks = dict(
    logger=dict(type="LoggerHook", interval=100, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", by_epoch=False, interval=iterations // 6, max_keep_ckpts=1),
)
