"""The basis, with a fast transform if there is one, in which the drift's slope is diagonal.

A difference stencil that a user wrote by hand shows in one product with the Jacobian. Each guess at
its grid and ends is then tried on two more.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.problems.coefficients import SplitDrift
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.findings.slopes import Products, transposed_products
from rarecontrol.problems.sde import SDE
from rarecontrol.support.bases import ENDS, Basis, Coordinates, Eigenvectors, Waves
from rarecontrol.support.maps import Diagonal, Multipliers
from rarecontrol.support.memory import call_memory

_MOST_FIELDS, _MOST_SHEETS = 4, 4
# A symmetric slope that no transform fits is diagonalised, up to this size.
_MOST_DIAGONALISED, _MOST_QUICKER = 4096, 128
# As shares of the slope: what rounding leaves, and what a fast transform may leave before the
# eigenvectors are worth their dense products.
_ROUNDING, _SMALL = 1e-11, 0.01
# A later guess must leave this much less than an earlier one.
_BETTER = 0.9
# Of the usual mode's rate.
_SLOW = 0.1


class LinearPart(NamedTuple):
    """A = `given` + `found`, as multipliers. `given` is the user's `linear`, if the basis fits it.

    Attributes:
        left: the share of the drift's slope that A does not hold.
    """

    basis: Basis
    given: Tensor | None
    found: Tensor
    left: float

    @property
    def multipliers(self) -> Tensor:
        return self.found if self.given is None else self.given + self.found

    @property
    def is_whole(self) -> bool:
        return self.left <= _ROUNDING

    @property
    def holds_most(self) -> bool:
        return self.given is not None or self.left <= _SMALL


def linear_part(sde: SDE) -> LinearPart:
    """At the start. Where nothing fits, A is 0."""
    drift = sde.drift
    key = linear_part, drift.model, drift.model.revision, sde.x0.cpu().numpy().tobytes()
    t, x0 = sde.x0.new_zeros(()), sde.x0
    return call_memory().recall(
        key, lambda: _quickest(_without_reaction(sde, _best(sde, t, x0)), len(x0))
    )


def _without_reaction(sde: SDE, part: LinearPart) -> LinearPart:
    """A slow term that is not linear is stepped far more accurately whole than as its slope at the
    start and a remainder. So the slowest mode's rate is left to it."""
    t, x0, probes = sde.x0.new_zeros(()), sde.x0, _probes(sde.x0)
    points = x0, probe_points(x0, 1, 0.1)[0]
    here, there = (_products(sde, True, t, x)(probes) for x in points)
    slowest = part.found.real.max()
    is_slow = slowest.abs() <= _SLOW * part.multipliers.abs().median()
    if is_slow and (here - there).norm() > _ROUNDING * here.norm():
        return part._replace(found=part.found - slowest)
    return part


def _quickest(part: LinearPart, size: int) -> LinearPart:
    """On a short grid with ends, a product with the eigenvectors is quicker than a transform."""
    if not isinstance(part.basis, Waves) or part.basis.periods == part.basis.shape:
        return part
    if size > _MOST_QUICKER:
        return part
    rates, vectors = torch.linalg.eigh(Multipliers(part.found, part.basis, size).matrix())
    return part._replace(basis=Eigenvectors(vectors), found=rates)


def refitted(sde: SDE, part: LinearPart, t: Tensor, x: Tensor) -> LinearPart:
    """In the same basis, by least squares at another point."""
    probes = probe_points(0 * x, 16, 1.0)
    images = _products(sde, part.given is not None, t, x)(probes)
    before, after = part.basis.coefficients(probes), part.basis.coefficients(images)
    found = (after.conj() * before).sum(0) / before.abs().square().sum(0)
    found = found.where(~_absent(part.basis, x), part.found)
    return part._replace(found=_tidied(part.basis, found), left=1.0)


def _products(sde: SDE, without_given: bool, t: Tensor, x: Tensor) -> Products:
    drift = sde.drift
    function = drift.rest if without_given and isinstance(drift, SplitDrift) else drift
    return transposed_products(partial(function, t), x)


def _best(sde: SDE, t: Tensor, x: Tensor) -> LinearPart:
    given = sde.drift.linear.map if isinstance(sde.drift, SplitDrift) else None
    products, probes = _products(sde, isinstance(given, Multipliers), t, x), _probes(x)
    images = products(probes)
    if isinstance(given, Multipliers):
        size = float((images + given.transposed(probes)).norm())
        return _closest([given.basis], products, images, size)._replace(given=given.values)
    size = float(images.norm())
    best = _closest([Coordinates(), *_grids(products, x)], products, images, size)
    skew = float(probes[0] @ images[1] - probes[1] @ images[0])
    if not best.holds_most and len(x) <= _MOST_DIAGONALISED and abs(skew) <= 1e-6 * size:
        rates, vectors = torch.linalg.eigh(sde.jacobian(t, x))
        best = LinearPart(Eigenvectors(vectors), None, rates, 0.0)
        return best._replace(left=_left(best.basis, rates, images) / size)
    if isinstance(given, Diagonal) and not best.holds_most:
        return LinearPart(Coordinates(), given.values, torch.zeros_like(x), 1.0)
    return best


def _closest(bases: list[Basis], products: Products, images: Tensor, size: float) -> LinearPart:
    nothing = bases[0].coefficients(torch.zeros_like(images[0])).real
    best = LinearPart(bases[0], None, nothing, float(images.norm()) / (size or 1.0))
    for basis in bases:
        if best.is_whole:
            break
        impulse = _impulse(basis, images[0])
        answer = basis.coefficients(products(impulse[None])[0]) / basis.coefficients(impulse)
        absent = _absent(basis, impulse)
        found = _tidied(basis, answer.conj().masked_fill(absent, answer[~absent].real.min()))
        if (left := _left(basis, found, images) / size) < _BETTER * best.left:
            best = LinearPart(basis, None, found, left)
    return best


def _probes(x: Tensor) -> Tensor:
    return probe_points(torch.zeros_like(x), 2, 1.0)


def _left(basis: Basis, found: Tensor, images: Tensor) -> float:
    fitted = Multipliers(found, basis, images.shape[-1]).transposed(_probes(images[0]))
    return float((images - fitted).norm())


def _impulse(basis: Basis, like: Tensor) -> Tensor:
    """A state that holds every mode."""
    if not isinstance(basis, Waves):
        return torch.ones_like(like)
    impulse = torch.zeros_like(like)
    impulse[:: math.prod(basis.shape)] = 1.0
    return impulse


def _absent(basis: Basis, like: Tensor) -> Tensor:
    """The modes that no state has, on a grid that is extended beyond its ends."""
    if not isinstance(basis, Waves):
        return torch.zeros_like(like, dtype=torch.bool)
    return basis.coefficients(_impulse(basis, like)).abs() < 1e-9


def _tidied(basis: Basis, multipliers: Tensor) -> Tensor:
    multipliers = multipliers.nan_to_num(0, 0, 0).resolve_conj()
    if not isinstance(basis, Waves):
        return multipliers
    turns = multipliers.imag.abs().max() > _ROUNDING * multipliers.abs().max()
    periodic = set(basis.ends) == {"periodic"}
    return basis.effective(multipliers) if turns and periodic else multipliers.real.clone()


def _grids(products: Products, x: Tensor) -> Iterator[Waves]:
    """Lines, and then sheets and cubes whose rows are as long as a stencil reaches."""
    d, middle = len(x), len(x) // 2 + 1
    reached = products((torch.arange(d, device=x.device) == middle).to(x)[None])[0].abs()
    nearest = reached.topk(min(d, 9)).indices.tolist()
    widths = sorted({abs(j - middle) for j in nearest if reached[j] > 0} - {0, 1, 2})
    for fields in (f for f in range(1, _MOST_FIELDS + 1) if d % f == 0 and d > 2 * f):
        n = d // fields
        yield from (Waves((n,), (end,), fields) for end in ENDS)
        sides = dict.fromkeys([*widths[:_MOST_SHEETS], math.isqrt(n)])
        for width in (w for w in sides if n % w == 0 and 2 < w < n / 2):
            for ends in itertools.product(ENDS, ENDS):
                yield Waves((n // width, width), ends, fields)
        if (side := round(n ** (1 / 3))) ** 3 == n:
            yield from (Waves((side,) * 3, (end,) * 3, fields) for end in ENDS)
