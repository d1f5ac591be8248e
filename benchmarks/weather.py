# The weather from make_weather.py, each from the source model anew.
_base_ = "./camvid.py"
reset_per_domain = True
data = dict(
    _delete_=True,
    parts=dict(
        rain=dict(input="work_dirs/weather/rain/images", labels="work_dirs/weather/rain/labels"),
        dust=dict(input="work_dirs/weather/dust/images", labels="work_dirs/weather/dust/labels"),
        sodium=dict(input="work_dirs/weather/sodium/images", labels="work_dirs/weather/sodium/labels"),
    ),
)
