"""New images between two others, relaxed across their chord, and a string that is grown of them."""

import math

from gfe_geom.solvers.transition.hyperplane import Hyperplane
from gfe_geom.solvers.transition.landscape import Landscape, PathImage

# Of the range of energies: what an image may still gain when the critical points are sought.
ROUGH = 3e-3

_GOLDEN_SECTION = (3 - 5**0.5) / 2  # no period of the energy divides a segment there
_MOST_RELAXATIONS = 8  # of an image that only has to show whether there is a hill
_MOST_GROWTH_STEPS = 40  # of an image from which the next is made


def _relaxed(
    landscape: Landscape,
    ends: tuple[PathImage, PathImage],
    share: float,
    *,
    level: float,
    reach: float,
    most_steps: int,
) -> PathImage:
    """Return the image a `share` of the way between two `ends`, relaxed across the path.

    It takes steps of at most `reach`, until its height above the energy `level` is roughly known.
    """
    a, b = ends
    image = landscape.image_between(a.u, b.u, share)
    for _ in range(most_steps):
        normal = landscape.tangent(a, image, b)
        spring = abs(landscape.slope(image, normal)) / reach
        plane = Hyperplane(landscape, image, normal, reach, spring)
        step = plane.step()
        if step.potential <= ROUGH * abs(image.energy - level) + landscape.rounding:
            break
        image = plane.descend(step)
    return image


def relaxed_between(landscape: Landscape, a: PathImage, b: PathImage, level: float) -> PathImage:
    """Return an image between `a` and `b`, whose height above `level` is roughly the path's."""
    reach = landscape.distance(a, b) / 2
    return _relaxed(
        landscape, (a, b), _GOLDEN_SECTION, level=level, reach=reach, most_steps=_MOST_RELAXATIONS
    )


def grown_images(landscape: Landscape, guess: list[PathImage], count: int) -> list[PathImage]:
    """Return about `count` images along `guess`, each of which is relaxed before the next is made.

    So none lies far from the path. On the guess itself, a stiff body may be so squeezed that each
    image crumples in a way of its own.
    """
    first, *goals = guess
    last = goals[-1]
    parts = math.ceil(count / len(goals))
    images = [first]
    for goal in goals:
        for parts_left in range(parts, 1 if goal is last else 0, -1):
            share = 1 / parts_left
            image = _relaxed(
                landscape,
                (images[-1], goal),
                share,
                level=first.energy,
                reach=share * landscape.distance(images[-1], goal),
                most_steps=_MOST_GROWTH_STEPS,
            )
            images.append(image)
    return [*images, last]
