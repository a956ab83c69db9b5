"""Every instanton that matters, of which a maximum or a symmetry can make thousands.

Starts come from paths under strong noise, which take every route. Each new instanton then lends its
images under a change of sign, a turn of the noises and, for an exit, a shift in time. Rounds go on
until one adds next to nothing.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.descent import Optima, carried, descend
from rarecontrol.instanton.matrix_free.hot_starts import HotStarts
from rarecontrol.instanton.matrix_free.images import IMAGES, Images, delayed, pushes, turned
from rarecontrol.instanton.matrix_free.path_function import PathFunction, has_path_function
from rarecontrol.instanton.matrix_free.spectrum import COARSE, around
from rarecontrol.instanton.search import UnboundedError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import opaque_functions, searches_see_all
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.support.linear import dot
from rarecontrol.support.memory import memo

# In standard deviations: when a search is done, when one from an image is, and when one instanton
# serves for another.
_TOLERANCE, _IMAGE_TOLERANCE, _NEAR = 0.07, 0.3, 0.6
_ITERATIONS, _IMAGE_ITERATIONS, _FIRST_STARTS = 60, 6, 32
# Logs of a share: that which is left out, and that at which a search gives up after so many steps.
_NEGLIGIBLE, _HOPELESS, _PATIENCE = 12.0, 25.0, 12
# A round that adds less than this share ends the search, and so does this much work. Beyond so
# many numbers or instantons, they are thinned.
_LAST_SHARE, _MOST_WORK, _MOST_NUMBERS, _MOST_INSTANTONS = 1e-3, 25.0, 2**26, 2**13
_FEW_IMAGES = 6
# So many eigenvalues above this make a family with too many dimensions to cover.
_FLAT, _MOST_FLAT = 0.8, 2
_ENDLESS, _OFF_CENTRE = 1e4, 1e-3
# Differences serve for a function that autograd cannot follow up to so many steps × d².
_MOST_DIFFERENCED = 2e6
# A lift of F, in logs, counts from this size on, and may stand for this many times itself.
_LIFTS = 4.0
_FEWEST_STEPS, _COARSENING = 24, 4
_BATCH_NUMBERS = 2**21
_MOST_LOST = 0.1


@dataclass(frozen=True)
class Crowd:
    """Instantons, best first, in float32. They are `complete` if fresh starts found no others."""

    optima: Optima
    complete: bool


def can_be_searched(problem: Problem) -> bool:
    if not has_path_function(problem):
        return False
    sde, opaque = problem.sde, opaque_functions(problem)
    each_step = problem.stops_early or any(part in sde.functions() for part in opaque)
    steps = (problem.steps or 1) if each_step else 1
    affordable = steps * sde.dimension**2 <= _MOST_DIFFERENCED and sde.after_step not in opaque
    return not opaque or (affordable and all(part.is_batched for part in opaque))


@memo
def crowd(problem: Problem) -> Crowd:
    with suppress(InstantonError):
        if (found := _from_a_coarser_grid(problem)) is not None:
            return found
    search = CrowdSearch(PathFunction(problem))
    search.add(search.first())
    complete = not search.is_a_wide_family() and search.rounds() and search.exponents_suffice()
    return Crowd(search.found, complete and searches_see_all(problem))


def _from_a_coarser_grid(problem: Problem) -> Crowd | None:
    """Only a scheme that steps over fast scales stays sound there. None if that leaves a doubt."""
    is_fine = problem.steps >= _FEWEST_STEPS * _COARSENING and not problem.steps % _COARSENING
    if not is_fine or problem.scheme not in EXPONENTIAL or problem.stops_early or problem.lead:
        return None
    coarse = problem.on_grid(_COARSENING * problem.dt, problem.scheme)
    found, function = crowd(coarse), PathFunction(problem)
    starts = carried(PathFunction(coarse), function, found.optima.rows(slice(_FIRST_STARTS)))
    if starts is None or len(starts) < len(found.optima):
        return None
    fine = descend(function, starts.normals, starts.when, _TOLERANCE, _ITERATIONS)
    is_same = len(fine) == len(starts) and ((fine.exponent - starts.exponent).abs() < 2).all()
    return replace(found, optima=thinned(fine, _NEAR)) if is_same else None


class CrowdSearch:
    def __init__(self, function: PathFunction) -> None:
        self.function, self.random = function, torch.Generator().manual_seed(0)
        none = function.problem.sde.x0.new_zeros(0)
        self.found = Optima(none.float().view(0, function.size), none.long(), none, none, none)
        self.most = min(_MOST_INSTANTONS, max(_MOST_NUMBERS // function.size, 1))
        self.near, self.orbits, self.hot = _NEAR, 0, HotStarts(function, self.random)
        self.batch = max(function.rows, _BATCH_NUMBERS // function.size)
        self.has_pushed = False
        # Where searches from hot paths ended, and how many led nowhere.
        self.ends, self.lost = list[Optima](), 0

    def first(self, starts: int = _FIRST_STARTS) -> Optima:
        """The distinct ends of a few searches, one of them from the path without noise."""
        function = self.function
        # A start that shares a symmetry of the problem could never leave it.
        origin = _OFF_CENTRE * function.draw(1, self.random) / math.sqrt(function.size)
        rest = function(origin)
        if function.has_edge and rest.value >= 0:
            raise InstantonError("The path without noise already meets the event.")
        when = torch.full_like(rest.when, function.problem.steps)
        if function.has_edge:
            normals, k = self.hot(min(starts, function.rows), self.found)
            found = self._descended(torch.cat([origin, normals]), torch.cat([when, k]))
        else:
            found = descend(function, origin.float(), when, _TOLERANCE, _ITERATIONS)
            self.hot.strength = float(found.normals.norm(dim=-1).sum())
            others = self._descended(*self.hot(min(starts, function.rows), self.found))
            found = Optima.joined([found, others])
        if not len(found):
            raise InstantonError("No search reached the event. If paths blow up, use a smaller dt.")
        found = self._distinct(found.best_first())
        if not function.has_edge and found.residual[0] > _ENDLESS:
            raise UnboundedError(
                "The action has no maximum: the reward outgrows the cost of the noise, so the "
                "expectation is infinite. Shorten T, or use a reward that grows more slowly."
            )
        return found

    def rounds(self) -> bool:
        """Whether they ended because nothing more was found."""
        starts = _FIRST_STARTS
        while self.function.work < _MOST_WORK:
            before = float(self.found.exponent.logsumexp(0))
            for batch in range(0, starts, self.function.rows):
                count = min(self.function.rows, starts - batch)
                self.add(self._descended(*self.hot(count, self.found)))
            enough = starts >= min(len(self.found), _FIRST_STARTS * 4)
            if enough and float(self.found.exponent.logsumexp(0)) - before < _LAST_SHARE:
                return self.near == _NEAR
            starts *= 2
        return False

    def add(self, optima: Optima) -> None:
        """With their images, for as long as those bring new instantons."""
        while len(optima := self._distinct(optima)):
            before = len(self.found)
            self._keep(optima.rows(slice(1)))
            if self.orbits >= 0 and self.function.work < _MOST_WORK:
                self._add_images(optima.rows(slice(1)))
            if len(self.found) <= before + 2:
                self.orbits -= 1
                return self._keep(self._distinct(optima))
        return None

    def is_a_wide_family(self) -> bool:
        best = self.found.rows(slice(1))
        found = around(self.function, best, COARSE, lambda s: s.rest_square < _FLAT**2, 24)
        return int(((found.values - 1).abs() < 1 - _FLAT).sum()) > _MOST_FLAT

    def exponents_suffice(self) -> bool:
        """Whether a route's mass goes by its instanton's exponent. It does not where the noise in
        many directions lifts F, and then a route that seems negligible may hold the most."""
        if self.hot.is_lifted:
            return False
        function, ends = self.function, Optima.joined([self.found.rows(slice(1)), *self.ends])
        noise = function.draw(1, self.random).float()
        if function.has_edge:
            along = torch.nn.functional.normalize(ends.normals, dim=-1)
            noise = noise - dot(noise, along)[:, None] * along
        points = (ends.normals + side * noise for side in (0, 1, -1))
        here, *around = (function(normals, ends.when).value for normals in points)
        lifts = (ends.multiplier * (sum(around) / 2 - here)).nan_to_num(0, 0, 0)
        lifts = lifts if function.has_edge else lifts - lifts[0]
        may_matter = ends.exponent + _LIFTS * lifts > ends.exponent[0] - _NEGLIGIBLE
        were_led = self.lost + self.hot.flat <= _MOST_LOST * self.hot.drawn
        return were_led and not (may_matter & (lifts > _LIFTS)).any()

    def _add_images(self, one: Optima) -> None:
        seeds, is_symmetric = [one], turned(self.function, one).size > 0
        for make in IMAGES:
            for each in [part.rows(slice(j, j + 1)) for part in seeds for j in range(len(part))]:
                seeds += self._kept_images(make(self.function, each))
        # Members that differ in size or in units are no images of one another.
        if not self.has_pushed and not is_symmetric:
            self.has_pushed = True
            for side in (1, -1):
                pushed = self._kept_images(pushes(self.function, one, side))
                for found in pushed if self.function.problem.stops_early else ():
                    for j in range(len(found)):
                        self._kept_images(delayed(self.function, found.rows(slice(j, j + 1))))

    def _kept_images(self, images: Images) -> list[Optima]:
        """A few are tried first, and the rest only if those bring something."""
        numbers, kept = torch.randperm(images.size, generator=self.random), list[Optima]()
        first, rest = numbers[:_FEW_IMAGES], numbers[_FEW_IMAGES:]
        for batch in (first, *rest.split(self.batch)):
            if not len(batch) or self.function.work > _MOST_WORK:
                break
            found = self._distinct(self._descended(*images.make(batch.tolist()), images=True))
            self._keep(found)
            kept.append(found)
            if batch is first and not len(found) and not images.all_tried:
                break
        return kept

    def _descended(self, normals: Tensor, when: Tensor, images: bool = False) -> Optima:
        """Those that are new."""
        if not (fresh := ~self._is_known(normals.float())).any():
            return self.found.rows(slice(0))
        best = float(self.found.exponent[0]) if len(self.found) else -math.inf

        def is_done(now: Optima, iteration: int) -> Tensor:
            nonlocal best
            best = max([best, *now.exponent[now.residual < 1].tolist()])
            hopeless = (now.exponent < best - _HOPELESS) & (iteration >= _PATIENCE)
            return hopeless | self._is_known(now.normals.float())

        limits = (_IMAGE_TOLERANCE, _IMAGE_ITERATIONS) if images else (_TOLERANCE, _ITERATIONS)
        found = descend(self.function, normals[fresh].float(), when[fresh], *limits, is_done)
        if not images:
            self.lost += int(fresh.sum()) - len(found)
            self.ends.append(thinned(found, self.near).rows(slice(_FIRST_STARTS)))
        # An image that does not soon settle is none.
        settled = (found.residual < 2 * _NEAR) | (not images)
        return found.rows(settled & (found.multiplier > 0) & ~self._is_known(found.normals))

    def _is_known(self, normals: Tensor) -> Tensor:
        if not len(self.found):
            return torch.zeros_like(normals[:, 0], dtype=torch.bool)
        return _square_distances(normals, self.found.normals).amin(1) < self.near**2

    def _distinct(self, optima: Optima) -> Optima:
        """Those that matter, and that no better one serves for."""
        best = torch.cat([optima.exponent[:1], self.found.exponent[:1]])
        if not len(optima):
            return optima
        optima = optima.rows(optima.exponent > best.max() - _NEGLIGIBLE)
        return thinned(optima.rows(~self._is_known(optima.normals)), self.near)

    def _keep(self, optima: Optima) -> None:
        if len(optima):
            self.found = Optima.joined([self.found, optima])
            exponents, order = self.found.exponent.sort(descending=True, stable=True)
            self.found = self.found.rows(order[exponents > exponents[0] - _NEGLIGIBLE])
        while len(self.found) > self.most:
            self.near *= 1.3
            self.found = thinned(self.found, self.near)


def _square_distances(first: Tensor, second: Tensor) -> Tensor:
    sizes = first.norm(dim=-1, keepdim=True) ** 2 + second.norm(dim=-1) ** 2
    return sizes.addmm_(first, second.T, alpha=-2)


def thinned(optima: Optima, near: float) -> Optima:
    """Without those that lie `near` an earlier one."""
    close = (_square_distances(optima.normals, optima.normals) < near**2).cpu().numpy()
    kept = torch.ones(len(optima), dtype=torch.bool).numpy()
    for j in range(len(optima)):
        if kept[j]:
            kept[j + 1 :] &= ~close[j, j + 1 :]
    return optima.rows(torch.from_numpy(kept).to(optima.when.device))
