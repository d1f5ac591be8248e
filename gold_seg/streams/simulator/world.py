"""Changes to the simulator's world, each with its undoing."""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gold_seg.errors import UserError
from gold_seg.streams.simulator.server import Server
from gold_seg.streams.simulator.signals import exit_on_termination, uninterrupted

logger = logging.getLogger(__name__)

#: Frames per simulated second. CARLA's physics needs at least 10.
RATE = 10.0
# Seconds. The first frames wait for shaders, and a town loads from disk.
TIMEOUT = 60.0
LOAD_TIMEOUT = 180.0
RESTORE_TIMEOUT = 10.0


class BorrowedWorld:
    """The server's world, with a list of what must be undone. Get one from `borrow`."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.world = client.get_world()
        self._undo: list[tuple[str, Callable[[], object]]] = []
        self._actors: list[Any] = []

    @property
    def town(self) -> str:
        return self.world.get_map().name.rsplit("/", 1)[-1]

    def enter_town(self, town: str) -> None:
        current = self.town
        if current.removesuffix("_Opt") == town:
            return
        if any(actor.type_id.startswith(("vehicle.", "walker.", "sensor.")) for actor in self.world.get_actors()):
            raise UserError(
                f"Loading {town} would destroy the vehicles, walkers or sensors that another client has in {current}. "
                "Remove them, or pass --keep-town."
            )
        if town not in [name.rsplit("/", 1)[-1] for name in self.client.get_available_maps()]:
            raise UserError(f"The server has no map {town}. Pass --keep-town to drive in {current}.")
        self._remember_settings_and_weather()
        self._undo.append(("town", lambda: self._load(current)))
        self._load(town)

    def take_over_clock(self) -> None:
        """From here on, the world moves only on our ticks."""
        self._remember_settings_and_weather()
        settings = self.world.get_settings()
        if settings.synchronous_mode:
            logger.warning("The CARLA world is already synchronous. If another client ticks it, frames will be missed.")
        settings.synchronous_mode = True
        settings.no_rendering_mode = False
        settings.fixed_delta_seconds = 1 / RATE
        settings.max_substep_delta_time, settings.max_substeps = 0.01, 10
        self.world.apply_settings(settings)

    def start_traffic_manager(self, seed: int) -> Any:
        # On a free port, the manager is ours alone. On the usual 8000 we might join another client's.
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        with uninterrupted():
            manager = self.client.get_trafficmanager(port)
            self._undo.append(("traffic manager", manager.shut_down))
        self._undo.append(("traffic manager's mode", lambda: manager.set_synchronous_mode(False)))
        manager.set_synchronous_mode(True)
        manager.set_random_device_seed(seed)
        return manager

    def spawn(self, blueprint: Any, transform: Any, parent: Any = None) -> Any:
        """The new actor, or None where its place is taken."""
        # Ctrl-C usually lands inside the call, and would surface before we had noted the actor.
        with uninterrupted():
            actor = self.world.try_spawn_actor(blueprint, transform, parent)
            if actor is not None:
                if not self._actors:
                    self._undo.append(("actors", self._destroy_actors))
                self._actors.append(actor)
        return actor

    def listen(self, sensor: Any, callback: Callable[[Any], None]) -> None:
        self._undo.append(("cameras", sensor.stop))
        sensor.listen(callback)

    def start_walking(self, controller: Any) -> None:
        self._undo.append(("pedestrians", controller.stop))
        controller.start()

    def restore(self) -> None:
        for what, undo in reversed(self._undo):
            self.client.set_timeout(RESTORE_TIMEOUT)
            try:
                undo()
            except RuntimeError as error:
                logger.warning("Could not restore the CARLA world's %s: %s", what, error)

    def _remember_settings_and_weather(self) -> None:
        settings, weather = self.world.get_settings(), self.world.get_weather()
        self._undo.append(("settings", lambda: self.world.apply_settings(settings)))
        self._undo.append(("weather", lambda: self.world.set_weather(weather)))

    def _load(self, town: str) -> None:
        self.client.set_timeout(LOAD_TIMEOUT)
        self.world = self.client.load_world(town)
        self.client.set_timeout(TIMEOUT)

    def _destroy_actors(self) -> None:
        import carla

        # With a tick, so that the traffic manager learns of it before it runs freely and steers a vanished car.
        self.client.apply_batch_sync([carla.command.DestroyActor(actor.id) for actor in reversed(self._actors)], True)


@contextmanager
def borrow(server: Server) -> Iterator[BorrowedWorld]:
    """Give access to the world, and restore it however the block ends."""
    try:
        server.client.set_timeout(TIMEOUT)
        borrowed = BorrowedWorld(server.client)
        with exit_on_termination():
            try:
                yield borrowed
            finally:
                with uninterrupted():
                    borrowed.restore()
    except RuntimeError as error:  # the client's one exception, for time-outs and refusals alike
        raise UserError(
            f"The drive on {server.url} (server {server.version}, client {server.client.get_client_version()}) "
            f"failed: {error}"
        ) from None
