"""The pictures of a case's flow: the whole of it, and close-ups of its goals' boundaries."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...problem.goals import Goal, tags_of
from ...reports.drawing.flows import draw_pressure, draw_speed, view_of
from ...reports.drawing.views import View
from ...solvers.solution import Solution, flow_of

#: A close-up is left out unless it enlarges the picture by this much, or is of another section.
_LEAST_ZOOM = 1.5


class Picture(NamedTuple):
    """The name of a picture's file, without its ending; what it shows; and the picture."""

    name: str
    caption: str
    drawing: Axes | Figure


def flow_pictures(solution: Solution, goals: Sequence[Goal], is_si: bool) -> Iterator[Picture]:
    """Each is drawn only when it is asked for, so that few are in memory."""
    flow = flow_of(solution)
    is_plane = flow.discrete.dimension == 2
    marks = "streamlines" if is_plane else "arrows of the flow along the section"

    def both(view: View, names: tuple[str, str], where: str) -> Iterator[Picture]:
        yield Picture(names[0], f"The speed{where}, with {marks}.", draw_speed(solution, view, None, is_si))
        yield Picture(names[1], f"The pressure{where}.", draw_pressure(solution, view, None, is_si))

    whole = view_of(flow, None)
    yield from both(whole, ("streamlines" if is_plane else "speed", "pressure"), "")
    if not is_plane:
        across = view_of(flow, None, normal=whole.frame[0].tolist())
        yield Picture("speed-across", "The speed on a section across that.", draw_speed(solution, across, None, is_si))
    places = dict.fromkeys(tags_of(vars(goal)["boundary"]) for goal in goals if vars(goal).get("boundary") is not None)
    for number, place in enumerate(places, 1):
        view = view_of(flow, place)
        if view.zoom >= _LEAST_ZOOM or view.title != whole.title:
            names = (f"speed-{number}", f"pressure-{number}")
            yield from both(view, names, f" near {' + '.join(map(str, place))}")
