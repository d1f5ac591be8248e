streams = {
    "day2night": "configs/carla/gold_day2night.py",
    "clear2fog": "configs/carla/gold_clear2fog.py",
    "clear2rain": "configs/carla/gold_clear2rain.py",
    "dynamic": "configs/carla/gold_dynamic.py",
    "highway": "configs/carla/gold_highway.py",
}
