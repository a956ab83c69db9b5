"""Progress bars that appear only on a terminal, and only once the work proves long."""

from tqdm.auto import tqdm

from rarecontrol.support import ranks


def progress_bar(label: str, total: float, unit: str) -> tqdm:
    hidden = True if ranks.rank() > 0 else None
    return tqdm(
        desc=label, total=total, unit=unit, unit_scale=True, delay=2, leave=False, disable=hidden
    )
