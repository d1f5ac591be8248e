"""The CARLA classes that cannot exist without a server. Each call is checked against the real class's signature.

Settings, weather, transforms, waypoints and commands are the real package's own objects.
"""

import fnmatch
import functools
import re
from types import SimpleNamespace

import carla
import numpy as np

from tests.streams.simulator.roads import SPAWN_POINTS, road_map

SETTINGS = [name for name in dir(carla.WorldSettings) if not name.startswith("_")]
WEATHER = [name for name, member in vars(carla.WeatherParameters).items() if type(member) is property]
BUILT_IN = {"int": int, "float": (int, float), "str": str, "bool": bool, "list": list, "object": object}
#: RGB. Its blue is replaced by the frame's number.
COLOUR = (200, 100, 0)


def values(thing, names):
    return {name: getattr(thing, name) for name in names}


def fits(method, arguments):
    """Whether a Boost.Python method has an overload for `arguments`, by the signatures in its docstring."""
    for signature in re.findall(r"^\w+\( (.*)\) -> ", method.__doc__, re.MULTILINE):
        kinds = re.findall(r"\((\w+)\)(\w+)(=None)?", signature)[1:]
        required = len(re.findall(r"\(\w+\)", signature.split("[")[0])) - 1
        if required <= len(arguments) <= len(kinds) and all(
            (value is None and optional) or _is_a(value, kind)
            for value, (kind, _, optional) in zip(arguments, kinds, strict=False)
        ):
            return True
    return False


def _is_a(value, kind):
    if kind in BUILT_IN:
        return isinstance(value, BUILT_IN[kind])
    return issubclass(getattr(value, "_real", type(value)), getattr(carla, kind))


class Checked:
    """A subclass has the name of a real class, and only public members which that class has."""

    def __init_subclass__(cls):
        cls._real = getattr(carla, cls.__name__)
        for name, member in list(vars(cls).items()):
            if not name.startswith("_") and callable(member):
                setattr(cls, name, cls._checked(name, member))

    @classmethod
    def _checked(cls, name, method):
        real = getattr(cls._real, name)

        @functools.wraps(method)
        def call(self, *arguments):
            assert fits(real, arguments), f"{arguments} do not fit {real.__doc__}"
            result = method(self, *arguments)
            self._simulator.after_call(name)
            return result

        return call

    def __init__(self, simulator, **members):
        assert all(hasattr(self._real, name) for name in members if not name.startswith("_"))
        vars(self).update(members, _simulator=simulator)


class Simulator:
    """The server's state, which tests set and inspect."""

    def __init__(self):
        self.version = "0.9.16"
        #: What the semantic camera sees, left to right, and the tag of a car.
        self.tags, self.car_tag = [1], 14
        self.maps = ["Town10HD_Opt", "Town10HD", "Town04", "Town03"]
        self.town = "Town10HD_Opt"
        self.settings = values(carla.WorldSettings(), SETTINGS) | {"max_substeps": 5, "no_rendering_mode": True}
        self.weather = values(carla.WeatherParameters.WetSunset, WEATHER)
        self.actors, self.managers = {}, []
        self.frame, self.episode, self.last_id = 100, 0, 0
        self.cameras_work = self.weather_works = self.has_pavements = self.has_motorway = True
        self.calls, self.history = [], []
        #: Called with each method's name, after its effect.
        self.hook = lambda name: None

    def client(self, host, port):
        assert fits(carla.libcarla.Client.__init__, (host, port))
        return Client(self)

    def after_call(self, name):
        self.calls.append(name)
        self.hook(name)

    def state(self):
        return self.town, dict(self.settings), dict(self.weather), set(self.actors), len(self.managers)


class Client(Checked):
    def set_timeout(self, seconds):
        pass

    def get_server_version(self):
        return self._simulator.version

    def get_client_version(self):
        return "0.9.16"

    def get_world(self):
        return World(self._simulator, _episode=self._simulator.episode)

    def get_available_maps(self):
        return [f"/Game/Carla/Maps/{name}" for name in self._simulator.maps]

    def load_world(self, name):
        simulator = self._simulator
        simulator.town, simulator.actors = name, {}
        simulator.episode += 1
        simulator.settings = values(carla.WorldSettings(), SETTINGS)
        simulator.weather = values(carla.WeatherParameters.Default, WEATHER)
        return World(simulator, _episode=simulator.episode)

    def get_trafficmanager(self, port):
        self._simulator.managers.append(TrafficManager(self._simulator, _port=port, _synchronous=False))
        return self._simulator.managers[-1]

    def apply_batch_sync(self, commands, tick):
        for command in commands:
            assert isinstance(command, carla.command.DestroyActor)
            actor = self._simulator.actors.pop(command.actor_id)
            assert getattr(actor, "_callback", None) is None and not getattr(actor, "_walking", False)
        return []


class World(Checked):
    def get_settings(self):
        settings = carla.WorldSettings()
        for name, value in self._simulator.settings.items():
            setattr(settings, name, value)
        return settings

    def apply_settings(self, settings):
        assert self._episode == self._simulator.episode
        self._simulator.settings = values(settings, SETTINGS)

    def get_weather(self):
        # As CARLA 0.10 answers in a town without weather.
        return carla.WeatherParameters(**self._simulator.weather if self._simulator.weather_works else {})

    def set_weather(self, weather):
        assert self._episode == self._simulator.episode
        if self._simulator.weather_works:
            self._simulator.weather = values(weather, WEATHER)

    def set_pedestrians_seed(self, seed):
        pass

    def get_random_location_from_navigation(self):
        return carla.Location(5, 30, 0) if self._simulator.has_pavements else None

    def get_map(self):
        return Map(self._simulator, name=f"Carla/Maps/{self._simulator.town}")

    def get_actors(self):
        return [Actor(self._simulator, type_id="traffic.traffic_light"), *self._simulator.actors.values()]

    def get_blueprint_library(self):
        return BlueprintLibrary(self._simulator)

    def try_spawn_actor(self, blueprint, transform, parent):
        simulator = self._simulator
        if parent is None and transform.location.x == SPAWN_POINTS[0][0]:  # this spawn point is blocked
            return None
        simulator.last_id += 1
        members = {"id": simulator.last_id, "type_id": blueprint.id, "attributes": dict(blueprint._attributes)}
        if blueprint.id.startswith("walker."):
            actor = Actor(simulator, **members)
        elif blueprint.id.startswith("controller."):
            assert parent.type_id.startswith("walker.")
            actor = WalkerAIController(simulator, **members, _born=simulator.frame, _walking=False, _goal=None)
        elif parent is None:
            members |= {"_place": transform.location, "_path": None, "_changes_lane": True}
            actor = Vehicle(simulator, **members, semantic_tags=[simulator.car_tag], _port=None, _lights=False)
        else:
            actor = Sensor(simulator, **members, parent=parent, _callback=None)
        simulator.actors[actor.id] = actor
        return actor

    def tick(self, seconds):
        simulator, settings = self._simulator, SimpleNamespace(**self._simulator.settings)
        assert settings.synchronous_mode and not settings.no_rendering_mode
        assert settings.fixed_delta_seconds <= min(0.1, settings.max_substeps * settings.max_substep_delta_time)
        assert all(manager._synchronous for manager in simulator.managers)
        simulator.frame += 1
        simulator.history.append((simulator.town, simulator.weather))
        for actor in simulator.actors.values():
            if isinstance(actor, Sensor) and simulator.cameras_work:
                actor._capture()
        return simulator.frame


class Map(Checked):
    def get_spawn_points(self):
        points = SPAWN_POINTS if self._simulator.has_motorway else SPAWN_POINTS[:2]
        return [carla.Transform(carla.Location(x, y)) for x, y in points]

    def get_waypoint(self, location):
        return road_map().get_waypoint(location)


class BlueprintLibrary(Checked):
    _IDS = ("vehicle.audi.tt", "vehicle.lincoln.mkz_2020", "sensor.camera.rgb", "sensor.camera.semantic_segmentation")
    _IDS += ("walker.pedestrian.0001", "controller.ai.walker")

    def filter(self, pattern):
        return [ActorBlueprint(self._simulator, id=name, _attributes={}) for name in fnmatch.filter(self._IDS, pattern)]

    def find(self, name):
        assert name in self._IDS
        return ActorBlueprint(self._simulator, id=name, _attributes={})


class ActorBlueprint(Checked):
    def set_attribute(self, name, value):
        self._attributes[name] = value


class TrafficManager(Checked):
    def get_port(self):
        return self._port

    def set_synchronous_mode(self, on):
        self._synchronous = on

    def set_random_device_seed(self, seed):
        pass

    def update_vehicle_lights(self, vehicle, on):
        vehicle._lights = on

    def auto_lane_change(self, vehicle, on):
        vehicle._changes_lane = on

    def set_path(self, vehicle, path):
        assert all(isinstance(each, carla.Location) for each in path)
        vehicle._path = path

    def shut_down(self):
        self._simulator.managers.remove(self)


class Actor(Checked):
    pass


class Vehicle(Checked):
    def set_autopilot(self, on, port):
        self._port = port if on else None


class WalkerAIController(Checked):
    def start(self):
        assert self._simulator.frame > self._born
        self._walking = True

    def stop(self):
        self._walking = False

    def go_to_location(self, goal):
        assert self._walking
        self._goal = goal

    def set_max_speed(self, speed):
        assert self._walking


class Image(Checked):
    pass


class Sensor(Checked):
    def listen(self, callback):
        self._callback = callback

    def stop(self):
        self._callback = None

    def _capture(self):
        simulator = self._simulator
        width, height = int(self.attributes["image_size_x"]), int(self.attributes["image_size_y"])
        row = np.full((width, 4), (simulator.frame % 256, COLOUR[1], COLOUR[0], 255), np.uint8)
        if self.type_id.endswith("segmentation"):
            row[:, :2], row[:, 2] = 0, np.resize(simulator.tags, width)
        data = memoryview(row.tobytes() * height)
        self._callback(Image(simulator, frame=simulator.frame, width=width, height=height, raw_data=data))
