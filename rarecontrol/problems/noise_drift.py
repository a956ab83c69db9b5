"""The drift that separates Stratonovich's calculus from Itô's, by differences of σ."""

from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.maps import Dense, Diagonal, LinearMap

Coefficient = Callable[[Tensor, Tensor], LinearMap]

# σ is differenced over this share of one step's noise.
_NUDGE = 1e-5
_MOST_COLOURS, _SPREADS, _TIMES = 16, (0.03, 0.3, 3.0, 30.0), (0.0, 0.07, 0.7, 7.0)


def stratonovich_drift(
    sigma: Coefficient, t: Tensor, x: Tensor, eps: Tensor, dt: float, colours: int | None
) -> Tensor:
    """(ε/2) Σ_j (σ_j·∇)σ_j. Columns whose numbers agree modulo `colours` share one difference."""
    reach, here = _NUDGE * (eps * dt).sqrt(), sigma(t, x)
    m = here.zero().shape[-1]
    colour = torch.arange(m, device=x.device) % (colours or m)
    groups = (colour == torch.arange(colours or m, device=x.device)[:, None]).to(x)
    groups = groups.view(-1, *[1] * (x.dim() - 1), m)
    columns = here.apply(groups)
    there = sigma(t, x + reach * columns)
    # A matrix for each column would cost m times as much again.
    moved = (there.values * groups[..., None, :]).sum(-1) if isinstance(there, Dense) else None
    change = ((there.apply(groups) if moved is None else moved) - columns).sum(0)
    return 0.5 * eps / reach * torch.where(change.isnan(), 0.0, change)


def colours_of(sigma: Coefficient, x0: Tensor) -> int | None:
    """For a large diagonal σ, the least period at which no entry reads another of its colour."""
    t, d = x0.new_zeros(()), len(x0)
    if d <= _MOST_COLOURS or not isinstance(sigma(t, x0), Diagonal):
        return None
    points = torch.cat([probe_points(x0, 2, spread) for spread in _SPREADS])
    t = x0.new_tensor(_TIMES).repeat(2)
    weights = 2 + probe_points(0 * x0, 1, 1.0)[0]
    with torch.inference_mode(False), torch.enable_grad():
        x = tracked(points)
        values = sigma(t, x).apply(torch.ones_like(x0))

        def is_apart(colours: int) -> bool:
            # Then reweighing the entries of a colour reweighs their slopes in the same way.
            for colour in range(colours):
                own = torch.arange(d, device=x0.device) % colours == colour
                plain, weighed = (gradient(values * own * w, x)[:, own] for w in (1.0, weights))
                if not torch.allclose(weighed, plain * weights[own], 1e-5, 0, equal_nan=True):
                    return False
            return True

        return next(filter(is_apart, range(1, _MOST_COLOURS + 1)), None)
