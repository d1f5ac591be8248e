# The grid that tune.sh runs: the baselines' search on the frames that it has thinned.
_base_ = "../configs/studies/tuning_seg.py"
_models = {"day2dusk": "camvid", "clear2fog": "camvid", "day2night": "camvid", "acdc_fog_rain_snow": "cgnet"}
streams = dict(_delete_=True)
for _name, _model in _models.items():
    streams[_name] = {
        "model": f"../shared/data/{_model}/model.py",
        "checkpoint": f"../shared/data/{_model}/model.pth",
        "data.input": f"work_dirs/tuning/frames/{_name}/images",
        "data.labels": f"work_dirs/tuning/frames/{_name}/labels",
    }
