"""The quantiles of scalar laws against a standard normal's, from their densities.

A law's own `icdf` takes a probability, which cannot tell 1 − 10⁻²⁰ from 1, and many have none.
"""

import copy
import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, VonMises, biject_to
from torch.distributions.constraints import interval

from rarecontrol.errors import InputError, summarize
from rarecontrol.support import seeds

_SAMPLES, _NODES, _KNOTS = 2048, 20_001, 1521
# Tables reach this many standard deviations, a probability of 10⁻⁸⁰. The density is read further.
_REACH, _LOG_DEPTH = 19.0, 230.0
# Nodes are spaced as sinh, out to this argument, so that a heavy tail fits as well as a light one.
_WIDEST = 80.0
_MASS_TOLERANCE = 1e-3
_MOST_VALUES = 2**20


class Quantiles(nn.Module):
    """For each member of a batch of laws, a monotone cubic spline in the normal."""

    cubics: Tensor
    centre: Tensor
    width: Tensor

    def __init__(self, law: Distribution) -> None:
        super().__init__()
        self.shape = tuple(law.batch_shape)
        law = _in_float64(law)
        try:
            self.onto = biject_to(_range(law))
            with seeds.seeded(0):
                draws = self.onto.inv(law.sample(torch.Size([_SAMPLES])).double())
        except NotImplementedError as error:
            raise InputError(
                f"x0 is a {type(law).__name__} without a support or samples ({summarize(error)}). "
                "Give it `support`, `sample` and `log_prob`."
            ) from error
        low, centre, high = draws.reshape(_SAMPLES, -1).quantile(
            draws.new_tensor([0.25, 0.5, 0.75]), 0
        )
        self.register_buffer("centre", centre)
        self.register_buffer("width", (high - low) / 2)
        nodes = torch.linspace(-_WIDEST, _WIDEST, _NODES).to(centre)[:, None] + 0 * centre
        logs = self._log_density(law, nodes)
        matters = logs > logs.amax(0) - _LOG_DEPTH
        first, last = nodes.where(matters, np.inf).amin(0), nodes.where(matters, -np.inf).amax(0)
        nodes = first + (last - first) * torch.linspace(0, 1, _NODES, dtype=torch.float64)[:, None]
        columns = nodes.T.cpu().numpy(), self._log_density(law, nodes).T.cpu().numpy()
        cubics = [_spline(*pair, type(law).__name__) for pair in zip(*columns, strict=True)]
        self.register_buffer("cubics", centre.new_tensor(np.stack(cubics)))

    def forward(self, normals: Tensor) -> Tensor:
        spacing = 2 * _REACH / (_KNOTS - 1)
        place = normals.clamp(-_REACH, _REACH) + _REACH
        cell = (place.detach() / spacing).nan_to_num(0).long().clamp(max=_KNOTS - 2)
        offset, members = place - cell * normals.new_tensor(spacing), torch.arange(len(self.cubics))
        a, b, c, d = self.cubics[members.to(cell), cell].unbind(-1)
        return self._value(((a * offset + b) * offset + c) * offset + d)

    def _value(self, nodes: Tensor) -> Tensor:
        values: Tensor = self.onto(self._free(nodes))
        return values

    def _free(self, nodes: Tensor) -> Tensor:
        return (self.centre + self.width * nodes.sinh()).reshape((*nodes.shape[:-1], *self.shape))

    def _log_density(self, law: Distribution, nodes: Tensor) -> Tensor:
        free, values = self._free(nodes), self._value(nodes)
        valid = values.isfinite() & _in_support(law, values)
        # Rounding holds a value at the end of its range, where the density must not be read again.
        valid[1:-1] &= (values[1:-1] != values[2:]) | (values[1:-1] != values[:-2])
        logs = law.log_prob(values.where(valid, self._value(0 * nodes)))
        logs = (logs + self.onto.log_abs_det_jacobian(free, values)).where(valid, -np.inf)
        logs = logs.detach().reshape(nodes.shape) + (self.width * nodes.cosh()).log()
        return logs.nan_to_num(-1e300, -1e300, -1e300)


def _in_float64(law: Any) -> Any:
    """Some laws read their density in the precision of their parameters."""
    if isinstance(law, Tensor):
        return law.detach().double() if law.is_floating_point() else law
    if not isinstance(law, Distribution):
        return law
    twin = copy.copy(law)
    vars(twin).update({name: _in_float64(part) for name, part in vars(law).items()})
    return twin


def _range(law: Distribution) -> Any:
    return interval(-math.pi, math.pi) if isinstance(law, VonMises) else law.support


def _in_support(law: Any, values: Tensor) -> Tensor:
    valid: Tensor = law.support.check(values)
    return valid


def _spline(nodes: np.ndarray, logs: np.ndarray, name: str) -> np.ndarray:
    # The log density is taken as linear over each cell.
    fall = np.maximum(np.abs(np.diff(logs)), 1e-12)
    masses = np.maximum(logs[1:], logs[:-1]) + np.log(-np.expm1(-fall) / fall * np.diff(nodes))
    total = np.exp(np.logaddexp.reduce(masses))
    if not abs(total - 1) < _MASS_TOLERANCE:
        raise InputError(
            f"The density of x0, a {name}, sums to {total:.4g} where it could be read. Check its "
            "parameters and `log_prob`, or write it as a TransformedDistribution of a Normal."
        )
    normals, first = np.unique(_normal_scores(masses), return_index=True)
    kept = np.abs(normals) < _REACH + 2
    normals, nodes = normals[kept], nodes[1:-1][first][kept]
    knots = np.linspace(-_REACH, _REACH, _KNOTS)
    values = scipy.interpolate.PchipInterpolator(normals, nodes)(
        knots.clip(normals[0], normals[-1])
    )
    return np.asarray(scipy.interpolate.PchipInterpolator(knots, values).c.T)


def _normal_scores(log_masses: np.ndarray) -> np.ndarray:
    """Of the borders between cells, each from its nearer tail."""
    below = np.logaddexp.accumulate(log_masses)
    above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:] - below[-1]
    below = below[:-1] - below[-1]
    return np.where(below < above, 1.0, -1.0) * scipy.special.ndtri_exp(np.minimum(below, above))


def discrete_table(law: Distribution) -> tuple[Tensor, Tensor]:
    """Its values, and for each member of its batch the normals at which the next one begins."""
    if isinstance(law, Categorical | Bernoulli):
        # Their logits are cut at the precision of float32, which would inflate a rare value.
        chances = law.probs.detach().double()
        chances = torch.stack([1 - chances, chances], -1) if isinstance(law, Bernoulli) else chances
        return _categories(chances.log().reshape(-1, chances.shape[-1]))
    law = _in_float64(law)
    with seeds.seeded(0):
        count = int(law.sample(torch.Size([_SAMPLES])).max()) + 2
    while True:
        values = torch.arange(count, dtype=torch.float64)
        grid = values.view(-1, *(1,) * len(law.batch_shape)).expand(-1, *law.batch_shape)
        valid = _in_support(law, grid)
        logs = law.log_prob(grid.where(valid, 0.0)).detach().double().where(valid, -np.inf)
        logs = logs.reshape(count, -1).nan_to_num(-1e300, neginf=-1e300)
        if logs[-1].max() < -_LOG_DEPTH or count > _MOST_VALUES:
            return _categories(logs.T)
        count *= 2


def _categories(log_masses: Tensor) -> tuple[Tensor, Tensor]:
    rows = log_masses.clamp(min=-1e300).cpu().numpy()
    thresholds = np.stack([_normal_scores(row) for row in rows])
    return torch.arange(rows.shape[1]).to(log_masses), log_masses.new_tensor(thresholds)
