"""The stationary law around x0: a Gaussian for a linear SDE, and else the end of a burn-in."""

import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.level import Level, project
from rarecontrol.problems.schemes.strang import Strang
from rarecontrol.problems.schemes.walls import mapped_position, mapped_step
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.starts.law import Gaussian, Law
from rarecontrol.support import seeds
from rarecontrol.support.entry import entry_point
from rarecontrol.support.linear import matvec
from rarecontrol.support.maps import Diagonal

# A burn-in lasts this many relaxation times. `rc.solve` holds it against one of half the length.
_RELAXATIONS = 12.0
_PATHS, _LOOKS, _MOST_STEPS, _MOST_WINDOWS = 2048, 16, 40_000, 60
# Rate × dt of the paths that measure the relaxation time, at so many of their states.
_RESOLVED, _RATE_POINTS = 0.4, 8
# A sample has forgotten an earlier time once ranks correlate less than this, and is still once its
# quartiles move by less than this share of their distance.
_FORGOTTEN, _STILL = 0.2, 0.12
# Home lies within this many interquartile ranges. Paths get this many burn-ins to return to it,
# and a few may fail.
_HOME, _MOST_BURN_INS, _STRAYS = 3.0, 6, 2
# They set out this share of a set's distance beyond its edge, which may be a saddle.
_BEYOND, _PROJECTIONS = 0.1, 5
# A drift is linear if it departs from its tangent by less than this share of the terms.
_LINEAR = 1e-6
# A point is on a set's edge once its height is this share of the start's.
_ON_EDGE = 1e-3
# Counts of strays that differ by fewer standard errors are alike.
_SIGMAS = 4


class Stationary(NamedTuple):
    middle: Tensor
    law: Law | None
    burn_in: float


def stationary_start(sde: SDE) -> Stationary:
    frozen = sde.frozen()
    return _gaussian(frozen) or _settled(frozen)


@entry_point
def bars(sde: SDE, level: Level) -> bool:
    """Whether the set lies beyond the well, so that paths must not enter it during the burn-in."""
    x0, scales = sde.x0, sde.frozen().scales(sde.burn_in)
    if level.height(x0) >= 0:
        return False
    edge = probe_points(x0, _LOOKS, 1.0, scales)
    for _ in range(_PROJECTIONS):
        edge = project(level.height, edge, Diagonal(scales).gram)
    near = level.height(edge).abs() < _ON_EDGE * -level.height(x0)
    if not near.any():
        return level.autonomous  # one that moves may not be there yet
    nearest = edge[((edge - x0) / scales).norm(dim=-1).where(near, math.inf).argmin()]
    return not _come_home(sde, nearest + _BEYOND * (nearest - x0))


def _come_home(sde: SDE, x: Tensor) -> bool:
    """Whether paths from x end up where those from x0 are, and not in another well."""
    frozen, random = sde.frozen(), seeds.generator(0, x.device)

    def later(sample: Tensor) -> Tensor:
        for _ in range(_LOOKS // 4):
            sample = _walk(frozen, sample, 4 * sde.burn_in / _LOOKS, random)[0]
        return sample

    samples = [later(sde.x0.repeat(_PATHS // 2, 1)), x.repeat(_PATHS // 2, 1)]
    low, middle, high = samples[0].nanquantile(x.new_tensor([0.25, 0.5, 0.75]), 0)
    reach = torch.where(high - low > 1e-9 * middle.abs(), _HOME * (high - low), math.inf)
    for _ in range(_MOST_BURN_INS):
        samples = [later(sample) for sample in samples]
        own, other = (float((~((c - middle).abs() <= reach).all(-1)).sum()) for c in samples)
        if other <= own + _SIGMAS * math.sqrt(own + other) + _STRAYS:
            return True
    return False


def _gaussian(sde: SDE) -> Stationary | None:
    if sde.noise_reads_state or sde.after_step is not None or not sde.drift.polynomial_form:
        return None
    t, x0, unit = sde.x0.new_zeros(()), sde.x0, sde.unit()
    linear = sde.jacobian(t, x0)
    for spread in (1.0, 1e3, 1e6):
        x = probe_points(x0, 8, spread, unit)
        rest = sde.drift(t, x) - sde.drift(t, x0) - matvec(linear, x - x0)
        if (rest.abs() > _LINEAR * matvec(linear.abs(), x.abs() + x0.abs())).any():
            return None
    rates = linear * unit / unit[:, None]
    spectrum = torch.linalg.eigvals(rates)
    if not spectrum.real.max() < -1e-12 * spectrum.abs().max():
        return None
    middle = x0 - unit * torch.linalg.solve(rates, sde.drift(t, x0) / unit)
    sigma = sde.sigma(t, x0).matrix() / unit[:, None]
    source = (sde.eps * sigma @ sigma.T).cpu().numpy()
    covariance = x0.new_tensor(scipy.linalg.solve_continuous_lyapunov(rates.cpu().numpy(), -source))
    values, vectors = torch.linalg.eigh(covariance)
    wide = values > 1e-14 * values[-1]
    root = unit[:, None] * vectors[:, wide] * values[wide].sqrt()
    return Stationary(middle, Gaussian(middle, root), 0.0)


def _settled(sde: SDE) -> Stationary:
    """Plain paths run for ever longer windows, until their sample is still and forgetful."""
    random, sample = seeds.generator(0, sde.x0.device), sde.x0.repeat(_PATHS, 1)
    window, steps = 1 / (_fastest_rate(sde, sample) or 1.0), 0
    for _ in range(_MOST_WINDOWS):
        looks = [sample]
        while len(looks) <= _LOOKS and steps < _MOST_STEPS:
            sample, taken = _walk(sde, sample, window / _LOOKS, random)
            looks, steps = [*looks, sample], steps + taken
        sound = sample.isfinite().all(-1)
        if steps >= _MOST_STEPS or sound.sum() < _PATHS / 2:
            break
        looks, sample = [look[sound] for look in looks], sample[sound]
        lag = _forgetting(looks)
        if lag is not None and _is_still(looks[0], sample):
            relaxation = lag * window / _LOOKS / -math.log(_FORGOTTEN)
            return Stationary(sample.quantile(0.5, 0), None, _RELAXATIONS * relaxation)
        window *= 2
    raise InputError(
        "Paths from x0 settle into no stationary law: they go on spreading, run away, or relax "
        "far more slowly than they move. Start x0 in a well, or give it a torch.distributions law."
    )


def _fastest_rate(sde: SDE, x: Tensor) -> float:
    t, rates = x.new_zeros(()), [0.0]
    for point in x[:_RATE_POINTS]:
        if point.isfinite().all():
            rates.append(float(torch.linalg.eigvals(sde.jacobian(t, point)).abs().max()))
    # Not the maximum: a cusp is never resolved.
    return sorted(rates)[-1 - (len(rates) > 3)]


def _walk(sde: SDE, x: Tensor, duration: float, random: torch.Generator) -> tuple[Tensor, int]:
    """The positions after this time, and the steps taken."""
    steps = min(max(4, math.ceil(duration * _fastest_rate(sde, x) / _RESOLVED)), 1000)
    scheme, k = Strang(sde, duration / steps), torch.zeros(1, dtype=torch.long, device=x.device)
    for j in range(steps):
        step, drive = mapped_step(scheme, sde, k + j, x), x.new_zeros(len(x), scheme.drives)
        x = step.after(drive.normal_(generator=random) * math.sqrt(sde.eps / scheme.dt))
    return mapped_position(scheme, sde, k + steps, x), steps


def _forgetting(looks: list[Tensor]) -> int | None:
    """After how many looks the first is forgotten. Ranks ignore the few paths that leave a well."""
    moving = (looks[0].std(0) > 1e-9 * looks[0].abs().amax(0)) & (looks[-1].std(0) > 0)
    if not moving.any():
        return None
    ranks = torch.stack(looks)[..., moving].argsort(1).argsort(1).to(looks[0])
    ranks = (ranks - ranks.mean(1, keepdim=True)) / ranks.std(1, keepdim=True)
    memory = (ranks[0].T @ ranks / ranks.shape[1]).abs().amax((1, 2))
    last = int((memory > _FORGOTTEN).nonzero().max())
    return last + 1 if last < _LOOKS else None


def _is_still(before: Tensor, after: Tensor) -> bool:
    shares = before.new_tensor([0.25, 0.75])
    old, new = before.quantile(shares, 0), after.quantile(shares, 0)
    return bool(((new - old).abs() <= _STILL * new.diff(dim=0) + 1e-6 * new.abs()).all())
