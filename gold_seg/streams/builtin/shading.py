"""Light and weather: from what each pixel shows to what a camera records. Colours are float32 (3, H, W), 0 to 255."""

from functools import cache

import cv2
import numpy as np

from gold_seg.streams.builtin.mesh import EYE_X, EYE_Y
from gold_seg.streams.builtin.raster import HEIGHT, HORIZON_ROW, RAY_X, RAY_Y, WIDTH, View
from gold_seg.streams.builtin.scenes import BLOCK
from gold_seg.streams.builtin.weather import Weather

TILE = 256
TEXELS_PER_METRE = 12
DENSEST_FOG = 3 / 70  # Koschmieder's law: contrast is down to 5% after 70 m
DENSEST_RAIN = 3 / 260

# Noon, late afternoon, sunset, twilight and night.
HOURS = (0, 0.3, 0.55, 0.78, 1)
DAYLIGHT = ((1, 1, 1), (0.95, 0.85, 0.72), (0.7, 0.53, 0.46), (0.35, 0.32, 0.4), (0.19, 0.2, 0.27))
ZENITH = ((78, 134, 214), (82, 124, 192), (70, 82, 140), (28, 36, 78), (9, 13, 30))
SKYLINE = ((196, 216, 236), (232, 210, 184), (246, 150, 92), (112, 74, 90), (30, 32, 50))


def shade(
    view: View, weather: Weather, travelled: float, lamps: tuple[float, ...], random: np.random.Generator
) -> np.ndarray:
    """The uint8 RGB frame, `travelled` metres down a road with rows of street lamps at the x in `lamps`."""
    x, y = RAY_X * view.depth + EYE_X, RAY_Y * view.depth + EYE_Y
    z = view.depth + travelled % (BLOCK * TILE)  # both lamps and textures repeat after this
    along = z * view.ground
    texture = _sample(_noise(0.7), (x + z - along) * TEXELS_PER_METRE, (y + along) * TEXELS_PER_METRE)
    stains = _sample(_noise(1.6), (x + z - along) * 5, y * 5 + along * 1.5)
    # Fine texture fades with distance, where it would flicker.
    relief = 1 + view.grain * (texture / (1 + view.depth / 30) + 0.45 * stains)

    daylight = _at_hour(DAYLIGHT, weather.night) * (1 - 0.3 * weather.rain - 0.1 * weather.fog)
    sun = (1 - weather.overcast) * max(0.0, 1 - weather.night / 0.7)
    light = daylight * (1 - view.shadow * sun * _rgb(0.42, 0.38, 0.28))
    switched_on = float(np.clip(max(3 * weather.night - 1.1, 0.5 * weather.overcast - 0.2), 0, 1))
    if weather.night > 0.4:
        light += _lamplight(x, y, z, view.depth, lamps) * min(1.0, (weather.night - 0.4) / 0.5)
    image = _planes(view.colour)
    image *= relief
    image *= light
    glow = _planes(view.glow) * switched_on
    image += glow

    sky, air = _sky(weather, daylight, travelled)
    clearness = np.exp(-view.depth * (1 / 900 + DENSEST_FOG * weather.fog**1.5 + DENSEST_RAIN * weather.rain))
    image *= clearness
    image += air * (view.cover * (1 - clearness))
    image[:, :HORIZON_ROW] += sky * (1 - view.cover[:HORIZON_ROW])
    if weather.rain > 0:
        _wet_the_ground(image, view, stains, min(1.0, 1.4 * weather.rain))
        image += (air + 50 - image) * _streaks(weather.rain, random)
    if switched_on > 0:
        image += _bloom(glow * np.sqrt(clearness))
    # A camera turns up its gain in the dark, and with it the noise.
    row, column = random.integers(0, 64, 2)
    image += _sensor_noise()[:, row : row + HEIGHT, column : column + WIDTH] * (2 + 5 * weather.night**2)
    frame = cv2.merge(list(image.clip(0, 255).astype(np.uint8)))
    return cv2.GaussianBlur(frame, (3, 3), 0.5 + 0.25 * weather.rain)


def _sky(weather: Weather, daylight: np.ndarray, travelled: float) -> tuple[np.ndarray, np.ndarray]:
    """The sky down to the horizon, and the colour that distant things fade to."""
    grey = daylight * _rgb(212, 215, 220)
    zenith, air = (_mix(_at_hour(hours, weather.night), grey, weather.overcast) for hours in (ZENITH, SKYLINE))
    height = np.maximum(RAY_Y[:HORIZON_ROW], 0)
    reach = 1 / (height + 0.12)
    clouds = _sample(_noise(1.6), RAY_X * reach * 26 + travelled / 12 % TILE, reach * 34 + 0 * RAY_X)
    cloud = daylight * _rgb(245, 245, 248) * (1 - 0.42 * weather.overcast)
    above = _mix(air, zenith, np.minimum(height * 3.2, 1) ** 0.7)
    above = _mix(above, cloud, (clouds * 0.6 - 0.15).clip(0, 0.9) * np.minimum(height * 8, 1))
    return _mix(above, air, min(1.0, 2 * weather.fog)) if weather.fog else above, air


def _lamplight(x: np.ndarray, y: np.ndarray, z: np.ndarray, depth: np.ndarray, lamps: tuple[float, ...]) -> np.ndarray:
    """Pools of warm light under the street lamps, and the beam of our own headlights."""
    blocks = z / BLOCK
    apart = ((blocks - np.floor(blocks) - 0.5) * BLOCK) ** 2 + 0.6 * (y - 1.5) ** 2
    pools = sum(1 / (1 + (apart + (x - lamp) ** 2) / 60) ** 2 for lamp in lamps)
    beam = np.exp(-np.minimum(((x - EYE_X) / (1 + 0.2 * depth)) ** 2 + y**2 + depth / 22, 20))
    return pools * _rgb(0.72, 0.54, 0.27) + beam * _rgb(0.75, 0.74, 0.66)


def _wet_the_ground(image: np.ndarray, view: View, stains: np.ndarray, wetness: float) -> None:
    """Wet ground is darker, and mirrors what stands on it: most in puddles, and at a grazing angle."""
    ground, stains = view.ground[HORIZON_ROW:], stains[HORIZON_ROW:]
    rows = np.arange(HORIZON_ROW, HEIGHT, dtype=np.float32)[:, None]
    foot = np.maximum.accumulate(rows * (1 - ground), axis=0).clip(HORIZON_ROW)
    mirrored = np.arange(WIDTH, dtype=np.float32) + stains, 2 * foot - rows
    gloss = ground * wetness * (0.3 + 0.16 * stains).clip(0.12, 0.6) * (1.25 + 2 * RAY_Y[HORIZON_ROW:])
    for plane in image:
        reflection = cv2.blur(cv2.remap(plane, *mirrored, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE), (3, 9))
        plane[HORIZON_ROW:] = _mix(plane[HORIZON_ROW:] * (1 - 0.38 * wetness * ground), reflection, gloss)


def _streaks(rain: float, random: np.random.Generator) -> np.ndarray:
    """How much of each pixel falling drops cover during the exposure."""
    count = int(900 * rain)
    tops = random.uniform((0, -20), (WIDTH, HEIGHT), (count, 2))
    lines = np.stack([tops, tops + random.uniform(6, 22, (count, 1)) * (-0.18, 1)], axis=1).astype(np.int32)
    canvas = np.zeros((HEIGHT, WIDTH), np.uint8)
    for part, opacity in zip(np.array_split(lines, 3), (30, 50, 85), strict=True):
        cv2.polylines(canvas, list(part), False, opacity, 1, cv2.LINE_AA)
    return canvas / np.float32(255)


def _bloom(glow: np.ndarray) -> np.ndarray:
    """The halo that a lens puts around bright lights."""
    halo = np.empty_like(glow)
    for plane, out in zip(glow, halo, strict=True):
        small = cv2.resize(plane * plane * plane, (WIDTH // 4, HEIGHT // 4), interpolation=cv2.INTER_AREA) / 255**2
        cv2.resize(cv2.GaussianBlur(small, (0, 0), 1) * 0.6 + cv2.GaussianBlur(small, (0, 0), 4), (WIDTH, HEIGHT), out)
    return halo


@cache
def _noise(smoothness: float) -> np.ndarray:
    """A seamless tile of unit variance, whose spectrum falls with the power `smoothness`."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(TILE)] * 2)) + 0.012
    tile = np.fft.ifft2(np.fft.fft2(np.random.default_rng(0).normal(size=(TILE, TILE))) / frequency**smoothness).real
    return ((tile - tile.mean()) / tile.std()).astype(np.float32)


@cache
def _sensor_noise() -> np.ndarray:
    return np.random.default_rng(1).standard_normal((3, HEIGHT + 64, WIDTH + 64), np.float32)


def _sample(tile: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    u, v = (place - TILE * np.floor(place / TILE) for place in (u, v))  # remap is slow outside the tile
    return cv2.remap(tile, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def _at_hour(colours: tuple[tuple[float, float, float], ...], night: float) -> np.ndarray:
    return _rgb(*(float(np.interp(night, HOURS, channel)) for channel in zip(*colours, strict=True)))


def _rgb(*channels: float) -> np.ndarray:
    return np.array(channels, np.float32)[:, None, None]


def _planes(image: np.ndarray) -> np.ndarray:
    return np.array(cv2.split(image), np.float32)


def _mix(first: np.ndarray, second: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    mixed = (second - first) * share
    mixed += first
    return mixed
