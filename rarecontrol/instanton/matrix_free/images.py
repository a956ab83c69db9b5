"""Starts for the search that are made from one instanton, and often are instantons themselves."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.instanton.matrix_free.descent import Optima
from rarecontrol.instanton.matrix_free.path_function import PathFunction

# In standard deviations, the longest gap between two images in time.
_APART = 0.9
# A push on one noise is this many times as large as the instanton, so that its member leads.
_PUSH = 2.5


class Images(NamedTuple):
    """`make` gives the normals and the steps of those with some numbers. Unless they are
    `all_tried`, a few stand for the rest."""

    size: int
    make: Callable[[list[int]], tuple[Tensor, Tensor]]
    all_tried: bool = False


def mirrored(function: PathFunction, one: Optima) -> Images:
    return Images(1, lambda _: (-one.normals, one.when))


def delayed(function: PathFunction, one: Optima) -> Images:
    """The same exit, at other times."""
    problem, (start, steps), own = function.problem, function.parts(one.normals), int(one.when)

    def image(when: int) -> Tensor:
        source = problem.indices()[:, 0] + own - when
        inside = ((source >= 0) & (source < problem.steps))[:, None, None]
        return function.joined(start, steps[source.clamp(0, problem.steps - 1)] * inside)

    def make(numbers: list[int]) -> tuple[Tensor, Tensor]:
        chosen = [times[number] for number in numbers]
        return torch.cat(list(map(image, chosen))), one.when.new_tensor(chosen)

    stride, times = 1, range(0)
    if problem.stops_early:
        while 2 * stride < own and (image(own - 2 * stride) - one.normals).norm() < _APART:
            stride *= 2
        times = range(problem.steps, problem.lead, -stride)
    return Images(len(times), make, all_tried=True)


def turned(function: PathFunction, one: Optima) -> Images:
    """With the noises in cyclic order, as a translation or an exchange of members has them."""
    m, (start, steps) = function.problem.drives, function.parts(one.normals)

    def make(numbers: list[int]) -> tuple[Tensor, Tensor]:
        rolled = torch.cat([steps.roll(number + 1, -1) for number in numbers], 1)
        return function.joined(start.repeat(len(numbers), 1), rolled), one.when.repeat(len(numbers))

    if m < 3:
        return Images(0, make)
    values = function(*make([-1, 0, m // 3])).value
    is_symmetry = (one.multiplier * (values - values[0]).abs() < 1).all()
    return Images((m - 1) * bool(is_symmetry), make)


def pushes(function: PathFunction, one: Optima, side: int) -> Images:
    """On each noise alone, with the course in time of the one that the instanton pushes most."""
    m, (start, steps) = function.problem.drives, function.parts(one.normals)
    course = steps[..., steps.square().sum((0, 1)).argmax(), None]
    course = side * _PUSH * one.normals.norm() / course.norm().clamp(min=1e-20) * course

    def make(numbers: list[int]) -> tuple[Tensor, Tensor]:
        chosen = torch.nn.functional.one_hot(one.when.new_tensor(numbers), m)
        normals = function.joined(start.repeat(len(numbers), 1), course * chosen)
        return normals, one.when.repeat(len(numbers))

    return Images(m * (function.has_edge and m > 2), make)


IMAGES = mirrored, delayed, turned
