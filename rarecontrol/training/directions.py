"""The few directions of a large state that a network reads, by balanced truncation.

A direction matters if paths vary along it and the base's potential then changes. Products of the
base's momenta with the paths' deviations hold both, and their leading singular vectors are kept.
"""

import torch
from torch import Tensor

# The decomposition takes so many points of the paths.
_SNAPSHOTS = 768
# A direction with less than this share of the first's singular value is left as zero.
_FAINT = 1e-3


def leading_directions(deviations: Tensor, momenta: Tensor, count: int) -> Tensor:
    """Rows (count, d) whose products with the deviations are uncorrelated. Both are (points, d)."""
    order = torch.randperm(len(momenta), generator=torch.Generator().manual_seed(0))
    rows = order[:_SNAPSHOTS].to(momenta.device)
    deviations, momenta = deviations[rows], momenta[rows].nan_to_num(0, 0, 0)
    products = momenta @ deviations.T
    # Near the edge of an event a few momenta are far larger than the rest.
    sizes = products.norm(dim=1, keepdim=True).clamp(min=torch.finfo(products.dtype).tiny)
    left, values, _ = torch.linalg.svd(products / sizes)
    values = values[:count, None]
    found = left[:, :count].T @ (momenta / sizes) * (len(rows) ** 0.5 / values)
    found = found.where(values > _FAINT * values[0], 0)
    return torch.nn.functional.pad(found, (0, 0, 0, count - len(found)))
