"""A road map for the real `carla.Map`, which needs no server: a motorway along x with an exit, and a street."""

import functools
import math

import carla

#: In CARLA's coordinates: two on the street, then the motorway's inner lane, the one with the exit, and the outer one.
SPAWN_POINTS = [(10, -98), (20, -98), (30, 1.75), (40, 5.25), (50, 8.75)]
EXIT_HEADING = -0.5


def _road(number, x, y, length, lanes, heading=0.0, junction=-1, before="", after="", lane_before=None):
    def lane(index):
        link = f'<predecessor id="{lane_before or index}"/><successor id="{index}"/>'
        return (
            f'<lane id="{index}" type="driving"><link>{link if junction > 0 else ""}</link>'
            '<width sOffset="0" a="3.5" b="0" c="0" d="0"/></lane>'
        )

    def link(side, target):
        kind, _, name = target.partition(" ")
        contact = "end" if side == "predecessor" else "start"
        return f'<{side} elementType="{kind}" elementId="{name}" contactPoint="{contact}"/>' if target else ""

    return (
        f'<road id="{number}" length="{length}" junction="{junction}">'
        f"<link>{link('predecessor', before)}{link('successor', after)}</link>"
        f'<planView><geometry s="0" x="{x}" y="{y}" hdg="{heading}" length="{length}"><line/></geometry></planView>'
        '<lanes><laneSection s="0"><center><lane id="0" type="none"/></center>'
        f"<right>{''.join(lane(-index) for index in range(1, lanes + 1))}</right></laneSection></lanes></road>"
    )


@functools.cache
def road_map():
    exit_end = 200 + 50 * math.cos(EXIT_HEADING), -3.5 + 50 * math.sin(EXIT_HEADING)
    roads = [
        _road(1, 0, 0, 200, 3, after="junction 9"),
        _road(2, 200, -3.5, 50, 1, EXIT_HEADING, 9, "road 1", "road 4", lane_before=-2),
        _road(3, 200, 0, 50, 3, 0, 9, "road 1", "road 5"),
        _road(4, *exit_end, 400, 1, EXIT_HEADING, before="junction 9"),
        _road(5, 250, 0, 255, 3, before="junction 9"),
        _road(6, 0, 100, 900, 2),
    ]
    through = "".join(f'<laneLink from="{lane}" to="{lane}"/>' for lane in (-1, -2, -3))
    junction = (
        '<junction id="9"><connection id="0" incomingRoad="1" connectingRoad="2" contactPoint="start">'
        '<laneLink from="-2" to="-1"/></connection>'
        f'<connection id="1" incomingRoad="1" connectingRoad="3" contactPoint="start">{through}</connection></junction>'
    )
    header = "<header><geoReference>+lat_0=0 +lon_0=0</geoReference></header>"
    return carla.Map("roads", f"<OpenDRIVE>{header}{''.join(roads)}{junction}</OpenDRIVE>")
