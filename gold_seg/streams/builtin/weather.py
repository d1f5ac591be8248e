"""The weather of each sequence, as a function of how much of the drive is done."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Weather:
    """Each from 0 (a clear noon) to 1."""

    night: float = 0.0
    fog: float = 0.0
    rain: float = 0.0

    @property
    def overcast(self) -> float:
        return min(1.0, 1.8 * max(self.fog, self.rain))

    @property
    def domain(self) -> str:
        """The name of whatever prevails."""
        strength, name = max((self.night, "night"), (self.fog, "fog"), (self.rain, "rain"))
        return name if strength >= 0.3 else "clear"


_WORSENING = ((0.04, 0.7), (0, 1))
_CHANGING = {
    "fog": ((0.03, 0.22, 0.3, 0.45, 0.85, 1), (0, 0.9, 0.9, 0, 0, 0.4)),
    "rain": ((0.3, 0.48, 0.6, 0.8), (0, 1, 1, 0)),
    "night": ((0.55, 0.82), (0, 0.95)),
}
#: For each sequence and kind of weather, the knots of a piecewise linear schedule.
SCHEDULES: dict[str, dict[str, tuple[tuple[float, ...], tuple[float, ...]]]] = {
    "clear": {},
    "day2night": {"night": _WORSENING},
    "clear2fog": {"fog": _WORSENING},
    "clear2rain": {"rain": _WORSENING},
    "dynamic": _CHANGING,
    "highway": _CHANGING,
}


def weather_at(sequence: str, progress: float) -> Weather:
    return Weather(**{kind: float(np.interp(progress, *knots)) for kind, knots in SCHEDULES[sequence].items()})
