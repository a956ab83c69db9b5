"""The global search for a growth rate's instantons.

As ε → 0, λ tends to the largest mean of reward less cost that a path can keep up. The search looks
for that among rest points and loops, in every well that the noise can reach.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError, place
from rarecontrol.instanton.orbits import divergence, starts
from rarecontrol.instanton.orbits.hamiltonian import Hamiltonian
from rarecontrol.instanton.orbits.loops import Loops
from rarecontrol.instanton.orbits.orbit import Orbit, at_rest, feedback, holding, on_loop
from rarecontrol.instanton.search import UnboundedError
from rarecontrol.problems.arguments import check_problem
from rarecontrol.problems.findings.periods import wrapped
from rarecontrol.problems.findings.structure import has_polynomial_form, is_polynomial
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.support.linear import matvec
from rarecontrol.support.memory import memo

# Matrices serve rest points up to the first dimension, and loops up to the second.
MOST_DIMENSIONS, _MOST_FOR_LOOPS = 512, 64
# Starts: at most so many, and about so many numbers in all.
_MOST_STARTS, _FEWEST_STARTS, _NUMBERS = 128, 16, 2048
_LARGEST_GAIN = 1e5
_MOST_RESTS, _MOST_LOOPS, _MOST_CONTENDERS, _MOST_ROAMING = 12, 3, 8, 4
# Orbits within the first share of a scale are one. Within so many spreads they are one well.
_SAME, _ONE_WELL = 0.5, 2.0
# Within this of diverging, a linear-quadratic problem has no closed form.
_MARGINAL = 1e-3
_STEERING_STEPS, _STEERING_ROUNDS, _FIRMNESS = 100, 8, (0.0, 1.0, 4.0, 16.0)


@dataclass(frozen=True)
class Survey:
    """
    Attributes:
        orbits: those that paths can reach, by their λ to first order in ε, the best first.
        seeds: for each orbit, states on it that paths do reach.
        roaming: states on attractors that are no points, which may be no loops either.
        unreached: the best orbit to which no path was found.
        escape: the most that paths earn which the drift carries off to infinity.
        is_exact: whether the problem is linear-quadratic, so that the expansion is.
    """

    space: Hamiltonian
    orbits: tuple[Orbit, ...]
    seeds: tuple[Tensor, ...]
    roaming: Tensor
    unreached: Orbit | None = None
    escape: float = -torch.inf
    is_exact: bool = False

    def estimate(self, orbit: Orbit) -> float:
        return orbit.value + self.space.sde.eps * orbit.slope

    @property
    def best(self) -> Orbit:
        if not self.orbits:
            raise InstantonError(
                "The search found no rest point or loop that paths can reach. It covers up to "
                f"{MOST_DIMENSIONS} dimensions, with functions that read the state. Use rc.train."
            )
        return self.orbits[0]

    @property
    def contenders(self) -> list[int]:
        """The orbits at which paths fall behind the best more slowly than they settle."""
        kept: list[int] = []
        for number, orbit in enumerate(self.orbits):
            gap = (self.estimate(self.best) - self.estimate(orbit)) / self.space.sde.eps
            apart = all(self._is_apart(orbit, self.orbits[other]) for other in kept)
            kept += [number] * (not kept or (gap < orbit.rates[0] / 2 and apart))
        return kept[:_MOST_CONTENDERS]

    def homes(self, everywhere: bool = False) -> list[Tensor]:
        """Sets of states for paths to begin at."""
        own = list(self.seeds) if everywhere else [self.seeds[j] for j in self.contenders]
        roaming = list(self.roaming.split(1)) if len(self.roaming) else []
        return own + roaming * (everywhere or not own) or [self.space.centre[None]]

    def _is_apart(self, one: Orbit, other: Orbit) -> bool:
        offsets = wrapped(one.states[:, None] - other.states, self.space.periods)
        return bool((offsets / (one.spread + other.spread)).abs().amax(-1).min() > _ONE_WELL)


def survey(problem: GrowthRate) -> Survey:
    """It raises an UnboundedError if λ is infinite."""
    check_problem(problem)
    found = _survey(problem.without_grid())
    if isinstance(found, str):
        raise UnboundedError(f"The growth rate is infinite: {found}. Weaken or bound the rewards.")
    return found


@memo
def _survey(problem: GrowthRate) -> Survey | str:
    """Or why λ is infinite."""
    space, random = Hamiltonian(problem), torch.Generator().manual_seed(0)
    d, is_linear = problem.sde.dimension, _is_linear_quadratic(problem)
    if d > MOST_DIMENSIONS or not space.live.any():
        return Survey(space, (), (), space.centre[None][:0])
    count = _FEWEST_STARTS if is_linear else min(max(_NUMBERS // d, _FEWEST_STARTS), _MOST_STARTS)
    given = torch.stack([space.centre, problem.sde.x0])
    reached = torch.cat([given, starts.scattered(space, count, random)])
    flows = starts.released(space, reached)
    if (escape := divergence.escape_rate(space, *flows)) == torch.inf:
        return divergence.ESCAPE
    if divergence.dash_pays(space, reached):
        return divergence.DASH
    orbits, unreached = list[tuple[Orbit, Tensor]](), list[Orbit]()
    for loops, most in _ascents(space, reached, flows, random, is_linear):
        best_value = max((orbit.value for orbit, _ in orbits), default=-torch.inf) + space.unit
        unbounded = loops.are_unbounded()
        for orbit in _expanded(loops.rows(unbounded), 2):
            if _seeds(space, orbit, reached) is not None:
                return divergence.FAR_OUT
            unreached.append(replace(orbit, value=torch.inf))
        for orbit in _expanded(loops.rows(~unbounded), most):
            if not orbit.regular and len(orbit.states) > 1 and orbit.value < best_value:
                continue  # the ascent had not ended
            if (seeds := _seeds(space, orbit, reached)) is None:
                unreached.append(orbit)
            else:
                orbits.append((orbit, seeds))
    if (wall := problem.sde.after_step) is not None:
        t = space.centre.new_zeros(())
        unreached = [each for each in unreached if not wall.contact(t, each.states).at_wall.any()]
    roaming = flows[1][-1, starts.roaming(space, *flows)]
    found = Survey(space, (), (), roaming[:: 1 + len(roaming) // _MOST_ROAMING], escape=escape)
    orbits.sort(key=lambda pair: -found.estimate(pair[0]))
    if is_linear and orbits:
        best = orbits[0][0]
        tightness = divergence.end_tightness(space, best) if best.regular else 0.0
        if best.resonant or tightness < -_MARGINAL:
            return divergence.SWING if best.resonant else divergence.DASH
        found = replace(found, is_exact=tightness > _MARGINAL and not best.neutral)
    return replace(
        found,
        orbits=tuple(orbit for orbit, _ in orbits),
        seeds=tuple(seeds for _, seeds in orbits),
        unreached=max(unreached, key=found.estimate, default=None),
    )


def _ascents(
    space: Hamiltonian,
    reached: Tensor,
    flows: tuple[Tensor, Tensor],
    random: torch.Generator,
    is_linear: bool,
) -> Iterator[tuple[Loops, int]]:
    """The ends of the ascents of points and then of loops, and how many of each to expand."""
    staying = flows[1][-1, ~space.escapes(*flows)]
    peaks = reached[:0] if is_linear else starts.peaks(space, random)
    points = Loops.points(space, torch.cat([reached[:2], peaks, reached, staying]))
    gains = _gains(points, random)
    gains[: 2 + len(peaks)] = 1
    yield (points := points.ascended(gains)), _MOST_RESTS
    if len(space.centre) <= _MOST_FOR_LOOPS and not is_linear:
        best = points.nodes()[0][points.values().nan_to_num(-torch.inf).argmax(), 0]
        if (loops := starts.first_loops(space, best, flows, random)) is not None:
            yield loops.ascended(_gains(loops, random)), _MOST_LOOPS


def about_the_unreached(found: Survey, rate: float) -> str | None:
    """For an answer that left out an orbit which would beat this λ."""
    orbit = found.unreached
    if orbit is None or found.estimate(orbit) <= rate:
        return None
    return (
        f"Paths near {place(orbit.states[0])} would grow faster, but no forcing was found that "
        "leads there from x0. If the noise can take them there, start the SDE there."
    )


def _gains(loops: Loops, random: torch.Generator) -> Tensor:
    """Half of the starts climb the rewards as they are."""
    powers = (2 * torch.rand(len(loops), generator=random) - 1).clamp(min=0)
    return (_LARGEST_GAIN**powers).to(loops.period)


def _expanded(loops: Loops, most: int) -> list[Orbit]:
    """The best distinct ones. A loop that has shrunk to a point is left to the points."""
    if not len(loops):
        return []
    space, (x, velocity) = loops.space, loops.nodes()
    values, theta = loops.values(), loops.momenta()
    is_open = values.isfinite() & theta.isfinite().flatten(1).all(-1)
    if x.shape[1] > 1:
        is_open &= space.distance(x, x[:, :1]).amax(1) > 2 * _SAME
    orbits: list[Orbit] = []
    while is_open.any() and len(orbits) < most:
        j = int(values.where(is_open, -torch.inf).argmax())
        value, near = float(values[j]), _SAME
        if x.shape[1] == 1:
            orbits.append(at_rest(space, x[j], theta[j], value))
        else:
            period = float(loops.period[j])
            orbits.append(on_loop(space, x[j], velocity[j], theta[j], period, value))
            near = max(near, 2 * float(space.distance(x[j, 1:], x[j, :-1]).max()))
        is_open &= space.distance(x[:, :, None], x[j]).amin(2).amax(1) > near
        if x.shape[1] == 1:  # Newton's steps may have brought several to one point
            is_known = any(space.distance(o.states, orbits[-1].states) < _SAME for o in orbits[:-1])
            orbits, most = (orbits[:-1], most - 1) if is_known else (orbits, most)
    return orbits


def _seeds(space: Hamiltonian, orbit: Orbit, reached: Tensor) -> Tensor | None:
    """States on the orbit, to which some forcing leads from those that were `reached`.

    Noise that is singular or that vanishes somewhere may conserve a quantity, or a sign.
    """
    if space.reaches_everywhere:
        return orbit.states
    pull = feedback(space, holding(space.derivatives(orbit.states[:1], orbit.momentum[:1])[1][0]))
    nearest = space.distance(reached[:, None], orbit.states).amin(1).argsort()[: len(_FIRMNESS)]
    x = reached[nearest].repeat(len(_FIRMNESS), 1)
    firmness = x.new_tensor(_FIRMNESS).repeat_interleave(len(nearest))[:, None]

    def velocity(x: Tensor) -> Tensor:
        k = space.distance(x[:, None], orbit.states).argmin(1)
        z = wrapped(x - orbit.states[k], space.periods)
        steering = matvec(orbit.hessian[k], z) + firmness * (z @ pull)
        return space.velocity(x, orbit.momentum[k] + steering)

    spacing = space.distance(orbit.states, orbit.states.roll(1, 0)).max()
    # Far out, a search's own error is larger than the noise's scale.
    near = spacing + _SAME + 0.01 * space.distance(orbit.states[0], space.centre)
    for _ in range(_STEERING_ROUNDS):
        states = space.follow(velocity, x, _STEERING_STEPS)[1]
        x, gaps = states[-1], space.distance(states[-1][:, None], orbit.states).amin(1)
        if gaps.min() < near:
            return x[gaps < near] if len(orbit.states) > 1 else x[gaps.argmin()][None]
    return None


def _is_linear_quadratic(problem: GrowthRate) -> bool:
    sde, chain = problem.sde, problem.on_grid(problem.time_scale, "euler").with_step_limit(1)
    if sde.noise_reads_state or sde.after_step is not None or not has_polynomial_form(problem):
        return False
    return (
        is_polynomial(chain, lambda k, x: sde.drift(chain.times(k), x), 1)
        and is_polynomial(chain, lambda k, x: problem.rewards(x)[0], 2)
        and is_polynomial(chain, lambda k, x: problem.rewards(x)[1], 1)
    )
