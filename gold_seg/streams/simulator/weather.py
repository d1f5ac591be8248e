"""Weather over a drive. CarlaTTA's schedules are not published: these are our own, under its names."""

from gold_seg.errors import unknown_name

#: Keywords of `carla.WeatherParameters`, whose positional order differs between releases.
Weather = dict[str, float]

# CARLA's ClearNoon, with a fixed bearing for the sun.
_CLEAR: Weather = {
    "cloudiness": 5,
    "precipitation": 0,
    "precipitation_deposits": 0,
    "wind_intensity": 10,
    "sun_azimuth_angle": 0,
    "sun_altitude_angle": 45,
    "fog_density": 2,
    "fog_distance": 0.75,
    "fog_falloff": 0.1,
    "wetness": 0,
    "scattering_intensity": 1,
    "mie_scattering_scale": 0.03,
    "rayleigh_scattering_scale": 0.0331,
}
_NIGHT: Weather = {"sun_altitude_angle": -30}
_FOG: Weather = {"cloudiness": 80, "fog_density": 90}
_RAIN: Weather = {
    "cloudiness": 100,
    "precipitation": 100,
    "precipitation_deposits": 90,
    "wind_intensity": 80,
    "wetness": 100,
}
_ROUND: tuple[Weather, ...] = (_FOG, _FOG | _NIGHT, _NIGHT, _RAIN | _NIGHT, _RAIN, {})

#: From clear weather, a drive passes through these states at even intervals.
SCHEDULES: dict[str, tuple[Weather, ...]] = {
    "day2night": (_NIGHT,),
    "clear2fog": (_FOG,),
    "clear2rain": (_RAIN,),
    "dynamic": _ROUND * 5,
    "dynamic-slow": _ROUND,
    "highway": _ROUND,
}


def require_schedule(sequence: str) -> None:
    if sequence not in SCHEDULES:
        raise unknown_name("weather sequence", sequence, SCHEDULES)


def weather_at(sequence: str, frame: int, frames: int) -> Weather:
    """The weather of a schedule spread over `frames`. After those, one that ends clear repeats; others stay."""
    states = [_CLEAR, *(_CLEAR | state for state in SCHEDULES[sequence])]
    progress = frame / max(frames - 1, 1)
    position = (progress % 1 if states[-1] == _CLEAR else min(progress, 1)) * (len(states) - 1)
    step = min(int(position), len(states) - 2)
    start, end = states[step : step + 2]
    return {name: start[name] + (position - step) * (end[name] - start[name]) for name in _CLEAR}
