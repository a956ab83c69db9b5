"""Draws the training paths of a growth rate, which begin on its orbits and have no end."""

from rarecontrol.training.paths.drawing import PathSource

_PATHS = 256


class StationaryPathSource(PathSource):
    """They are learned from in stretches, each of which ends on the potential itself."""

    def size_batches(self) -> None:
        super().size_batches()
        self.paths, self.stretches = max(self.widening * _PATHS, self.batch_paths), True

    def seek_adversaries(self) -> None:
        """They need a fixed horizon."""
