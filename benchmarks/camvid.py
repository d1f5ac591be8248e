# The three CamVid drives in a row, without a reset. Paths are from the checkout.
camvid = "../shared/data/camvid"
model = f"{camvid}/model.py"
checkpoint = f"{camvid}/model.pth"
data = dict(
    parts=dict(
        day2dusk=dict(input=f"{camvid}/day2dusk/images", labels=f"{camvid}/day2dusk/labels"),
        clear2fog=dict(input=f"{camvid}/clear2fog/images", labels=f"{camvid}/clear2fog/labels"),
        day2night=dict(input=f"{camvid}/day2night/images", labels=f"{camvid}/day2night/labels"),
    )
)
