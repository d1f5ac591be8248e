# A grid chooses its own methods. These configs bring the benchmark's protocol for tent and cotta.
streams = {
    "day2night": "configs/carla/tent_day2night.py",
    "clear2fog": "configs/carla/tent_clear2fog.py",
    "clear2rain": "configs/carla/tent_clear2rain.py",
    "dynamic": "configs/carla/tent_dynamic.py",
    "highway": "configs/carla/tent_highway.py",
}
