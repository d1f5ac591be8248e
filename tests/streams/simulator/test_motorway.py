import pytest

from gold_seg.streams.simulator import motorway

carla = pytest.importorskip("carla")


@pytest.mark.parametrize("order", [1, -1])
def test_the_route_takes_the_wide_branch_of_a_fork(monkeypatch, order):
    from tests.streams.simulator.roads import SPAWN_POINTS, road_map

    starts = [road_map().get_waypoint(carla.Location(x, y)) for x, y in SPAWN_POINTS]
    assert [motorway.lanes(start) for start in starts] == [2, 2, 3, 3, 3]
    assert {each.road_id for each in starts[3].next(180)} == {2, 3}
    branches = carla.Waypoint.next
    monkeypatch.setattr(carla.Waypoint, "next", lambda waypoint, distance: branches(waypoint, distance)[::order])
    assert list(dict.fromkeys(each.road_id for each in motorway.route(starts[3]))) == [1, 3, 5]
