"""Finding a map's motorway, and a way that stays on it. Waypoints are `carla.Waypoint`s."""

from typing import Any

#: A road with this many lanes in one direction is taken for a motorway.
MIN_LANES = 3
# Metres. The route lasts about 40,000 frames.
STEP = 20.0
LENGTH = 100_000.0
_TRIAL = 4000.0
_LONGEST_JUNCTION = 300.0


def lanes(waypoint: Any) -> int:
    """How many driving lanes run side by side in the waypoint's direction."""
    count = 1
    for side in ("get_left_lane", "get_right_lane"):
        lane = getattr(waypoint, side)()
        # The sign of a lane's id is its direction.
        while lane is not None and lane.lane_type == waypoint.lane_type and lane.lane_id * waypoint.lane_id > 0:
            count += 1
            lane = getattr(lane, side)()
    return count


def on_motorway(waypoint: Any) -> bool:
    return waypoint is not None and not waypoint.is_junction and lanes(waypoint) >= MIN_LANES


def route(waypoint: Any, length: float = LENGTH) -> list[Any]:
    """Waypoints along one lane. At a fork, it takes the branch that leads to the widest road."""
    waypoints: list[Any] = []
    while len(waypoints) * STEP < length and (branches := waypoint.next(STEP)):
        waypoint = branches[0] if len(branches) == 1 else max(branches, key=_lanes_beyond)
        waypoints.append(waypoint)
    return waypoints


def staying_power(waypoint: Any) -> int:
    """How much of the route from here is on the motorway, in steps. An outer lane may itself become an exit."""
    if not on_motorway(waypoint):
        return 0
    return 1 + sum(_lanes_beyond(each) >= MIN_LANES for each in route(waypoint, _TRIAL))


def _lanes_beyond(waypoint: Any) -> int:
    for _ in range(int(_LONGEST_JUNCTION / STEP)):
        if not waypoint.is_junction or not (branches := waypoint.next(STEP)):
            break
        waypoint = branches[0]
    return lanes(waypoint)
