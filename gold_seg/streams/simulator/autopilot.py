"""A car on autopilot among traffic and pedestrians, with a colour camera and a semantic camera in the same place."""

import logging
import queue
import random
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gold_seg.carla_classes import CLASSES
from gold_seg.errors import UserError
from gold_seg.streams.labels.carla_tags import TAGS, Numbering, tags_to_ids
from gold_seg.streams.simulator import motorway
from gold_seg.streams.simulator.weather import Weather
from gold_seg.streams.simulator.world import TIMEOUT, BorrowedWorld

logger = logging.getLogger(__name__)

FIELD_OF_VIEW = 90
#: Frames dropped while the cars land and the exposure settles.
WARM_UP = 20
#: What every schedule changes, and every release reports back.
_TELLING = ("sun_altitude_angle", "cloudiness", "fog_density", "precipitation")


@dataclass(frozen=True)
class Scene:
    width: int = 1920
    height: int = 1024
    #: Other vehicles, as far as the town has room.
    vehicles: int = 40
    seed: int = 0
    #: Pedestrians, as far as the town has pavements.
    walkers: int = 40


class Drive:
    def __init__(self, borrowed: BorrowedWorld, version: str, scene: Scene, on_motorway: bool = False) -> None:
        #: Whether the car follows a motorway, and whether the server has failed to take a weather that it was given.
        self.on_motorway, self.weather_ignored = on_motorway, False
        self._version = version
        self._borrowed, self._world, self._scene = borrowed, borrowed.world, scene
        self._blueprints = self._world.get_blueprint_library()
        borrowed.take_over_clock()
        car = self._spawn_traffic()
        self.walkers = self._spawn_walkers()
        self._numbering = _numbering(version, car)
        self._cameras = [self._attach_camera(kind, car) for kind in ("rgb", "semantic_segmentation")]
        self._started = False

    def step(self, weather: Weather | None) -> tuple[np.ndarray, np.ndarray]:
        """Advance by one frame. Returns its RGB image and its class ids."""
        import carla

        if weather is not None:
            self._world.set_weather(carla.WeatherParameters(**weather))
        for _ in range(1 if self._started else 1 + WARM_UP):
            frame = self._world.tick(TIMEOUT)
        self._started = True
        if weather is not None and not self.weather_ignored:
            self._check_weather(weather)
        colour, semantic = (_receive(camera, frame) for camera in self._cameras)
        return colour, tags_to_ids(semantic[..., 0], self._numbering)

    def _check_weather(self, wanted: Weather) -> None:
        actual = self._world.get_weather()
        self.weather_ignored = any(abs(getattr(actual, name) - wanted[name]) > 0.01 for name in _TELLING)
        if self.weather_ignored:
            logger.warning(
                "The CARLA server (%s) does not take the weather that it is given, so this drive lacks its sequence's "
                "weather. CARLA 0.10 has fixed daylight: use 0.9.16. Otherwise another client may be setting it.",
                self._version,
            )

    def _spawn_traffic(self) -> Any:
        """Returns our own car."""
        chance = random.Random(self._scene.seed)
        manager = self._borrowed.start_traffic_manager(self._scene.seed)
        models = sorted(self._blueprints.filter("vehicle.*"), key=lambda model: model.id)
        # A saloon, which the camera's mount fits. Its id differs between releases.
        saloon = next((model for model in models if model.id.startswith("vehicle.lincoln.")), models[0])
        roads = self._world.get_map()
        places = roads.get_spawn_points()
        chance.shuffle(places)
        if self.on_motorway:
            # Our car gets the best lane, and the traffic joins it there.
            places.sort(key=lambda place: -motorway.staying_power(roads.get_waypoint(place.location)))
        cars: list[Any] = []
        for place in places:
            model = chance.choice(models) if cars else saloon
            # The traffic manager removes cars that are stuck, except the hero.
            model.set_attribute("role_name", "autopilot" if cars else "hero")
            if (car := self._borrowed.spawn(model, place)) is not None:
                cars.append(car)
                car.set_autopilot(True, manager.get_port())
                manager.update_vehicle_lights(car, True)
                if self.on_motorway and len(cars) == 1:
                    self._follow_motorway(manager, car, roads.get_waypoint(place.location))
            if len(cars) > self._scene.vehicles:
                break
        if not cars:
            raise UserError(f"The CARLA map {self._borrowed.town} has no free spawn point for a car.")
        return cars[0]

    def _follow_motorway(self, manager: Any, car: Any, start: Any) -> None:
        self.on_motorway = motorway.on_motorway(start)
        if not self.on_motorway:
            logger.warning("%s has no free place on a motorway, so the car takes other roads.", self._borrowed.town)
            return
        # The traffic manager ticks a route's points off only from close by, so the car must keep its lane.
        manager.auto_lane_change(car, False)
        manager.set_path(car, [waypoint.transform.location for waypoint in motorway.route(start)])

    def _spawn_walkers(self) -> int:
        """Returns how many found a place."""
        import carla

        world, chance = self._world, random.Random(self._scene.seed)
        models = sorted(self._blueprints.filter("walker.pedestrian.*"), key=lambda model: model.id)
        if not models or not self._scene.walkers:
            return 0
        world.set_pedestrians_seed(self._scene.seed)
        brain, controllers = self._blueprints.find("controller.ai.walker"), []
        for _ in range(3 * self._scene.walkers):  # random places are often taken
            if (place := world.get_random_location_from_navigation()) is None:
                continue
            above = carla.Transform(carla.Location(place.x, place.y, place.z + 1))
            walker = self._borrowed.spawn(chance.choice(models), above)
            if walker is not None and (controller := self._borrowed.spawn(brain, carla.Transform(), walker)):
                controllers.append(controller)
            if len(controllers) == self._scene.walkers:
                break
        if not controllers:
            logger.warning("%s has no place for pedestrians.", self._borrowed.town)
        # A controller starts from its walker's position, which the client learns with a tick.
        world.tick(TIMEOUT)
        for controller in controllers:
            self._borrowed.start_walking(controller)
            if (goal := world.get_random_location_from_navigation()) is not None:
                controller.go_to_location(goal)
            controller.set_max_speed(chance.uniform(1.0, 1.8))
        return len(controllers)

    def _attach_camera(self, kind: str, car: Any) -> "queue.Queue[Any]":
        import carla

        blueprint = self._blueprints.find(f"sensor.camera.{kind}")
        blueprint.set_attribute("image_size_x", str(self._scene.width))
        blueprint.set_attribute("image_size_y", str(self._scene.height))
        blueprint.set_attribute("fov", str(FIELD_OF_VIEW))
        camera = self._borrowed.spawn(blueprint, carla.Transform(carla.Location(x=2.0, z=1.7)), car)
        if camera is None:
            raise RuntimeError(f"the server would not create a {blueprint.id}")
        images: queue.Queue[Any] = queue.Queue()
        self._borrowed.listen(camera, images.put)
        return images


def _receive(images: "queue.Queue[Any]", frame: int) -> np.ndarray:
    """The camera's picture of `frame`, as RGB. Cameras deliver late and apart, so earlier frames may be waiting."""
    try:
        while (image := images.get(timeout=TIMEOUT)).frame < frame:
            pass
    except queue.Empty:
        raise RuntimeError(f"a camera sent nothing for {TIMEOUT:g} s. Is the server running without a GPU?") from None
    if image.frame != frame:
        raise RuntimeError(f"a camera skipped frame {frame}. Is another client ticking the world?")
    bgra = np.frombuffer(image.raw_data, np.uint8).reshape(image.height, image.width, 4)
    return bgra[..., 2::-1].copy()


def _numbering(version: str, car: Any) -> Numbering:
    if release := re.match(r"(\d+)\.(\d+)\.(\d+)", version):
        return "new" if tuple(map(int, release.groups())) >= (0, 9, 14) else "old"
    # A build from source calls itself by its commit. Our car's own tag tells as much.
    for numbering, classes in TAGS.items():
        if any(classes.get(tag) == CLASSES.index("vehicle") for tag in car.semantic_tags):
            return numbering
    raise UserError(f"Neither the CARLA server's version, '{version}', nor its cars show how it numbers its tags.")
