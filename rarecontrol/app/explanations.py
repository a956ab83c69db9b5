"""What a run adds to its rows at each ε: conditioned paths, slopes, curves, quantiles and roots."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import rarecontrol as rc
from rarecontrol.app.folder import Row, RunFolder, row_name, strict
from rarecontrol.app.plan import Plan
from rarecontrol.errors import RareControlError, StorageError
from rarecontrol.explaining.paths.conditioned import FEWEST_TIMES, ensemble_of
from rarecontrol.sampling.result import Result
from rarecontrol.support.canvas import literal, png

# An ensemble that nobody asked for has between so many paths, and takes about this much.
_FEWEST_PATHS, _MOST_PATHS = 100, 1000
_NUMBERS, _SECONDS = 2**21, 60.0
_OF_A_NUMBER = "value stderr reliable reasons notes method dt scheme continuous"


class Explanations:
    """Each is saved once it is finished, and never made again."""

    def __init__(self, plan: Plan, folder: RunFolder) -> None:
        self.plan, self.config, self.folder = plan, plan.config, folder
        self.figures: list[Path] = []
        self.best: dict[float, tuple[str, Result]] = {}

    def offer(self, method: str, result: Result) -> None:
        """A row's result. The best trusted one draws the ensemble."""
        held = self.best.get(result.eps)
        better = held is None or result.rel_error < held[1].rel_error
        if result.reliable and result.control is not None and better:
            self.best[result.eps] = method, result

    def are_owed(self) -> bool:
        """Whether any that was asked for by name is missing."""
        return any(asked for eps in self.config["eps"] for *_, asked in self._missing(eps))

    def add(self, eps: float, say: Callable[[str], None]) -> None:
        results = self.folder.results
        for kind, make, asked in self._missing(eps):
            say(f"  eps = {eps:g}, {kind}")
            try:
                entries = [{"eps": eps, **entry} for entry in make()]
            except StorageError:
                raise
            except RareControlError as error:
                entry = {"eps": eps, "method": kind, "error": str(error)}
                results["failures" if asked else "left_out"].append(entry)
            else:
                results.setdefault(kind, []).extend(strict(entries))
            self.folder.save()

    def _missing(self, eps: float) -> list[tuple[str, Callable[[], list[Row]], bool]]:
        """Its key in the results, what makes its entries, and whether it was asked for."""
        config, results = self.config, self.folder.results

        def done(kind: str, key: str) -> list[Any]:
            return [entry[key] for entry in results.get(kind, []) if entry["eps"] == eps]

        missing: list[tuple[str, Callable[[], list[Row]], bool]] = []
        count, trusted = config["ensemble"], any(done("rows", "reliable"))
        trusted &= not self.plan.problem.is_rate
        if (count or (count is None and config["figures"] and trusted)) and not done(
            "ensembles", "eps"
        ):
            missing.append(("ensembles", partial(self._ensemble, eps), bool(count)))
        if keys := [key for key in config["sensitivity"] if key not in done("slopes", "key")]:
            missing.append(("slopes", partial(self._slopes, eps, keys), True))
        for against in config["curves"]:
            if against not in done("curves", "against"):
                missing.append(("curves", partial(self._curve, eps, against), True))
        for probability in config["quantiles"]:
            if probability not in done("quantiles", "probability"):
                missing.append(("quantiles", partial(self._quantile, eps, probability), True))
        asked = config["invert"]
        if asked["key"] is not None and asked not in done("inversions", "asked"):
            missing.append(("inversions", partial(self._inversion, eps), True))
        return missing

    def _ensemble(self, eps: float) -> list[Row]:
        config, problem = self.config, self.plan.at(eps)
        usual = _NUMBERS // (FEWEST_TIMES * problem.sde.dimension)
        count = config["ensemble"] or min(max(usual, _FEWEST_PATHS), _MOST_PATHS)
        seconds = config["solve"]["seconds"] if config["ensemble"] else _SECONDS
        if eps in self.best:
            method, result = self.best[eps]
            found = ensemble_of(problem, result, count, config["seed"], seconds, _NUMBERS)
        else:
            seconds = config["solve"]["seconds"]
            method, found = "solve", rc.paths(problem, count, config["seed"], seconds=seconds)
        if self.folder.writes:
            names, name = (
                ("times", "states", "weights", "lengths", "route"),
                row_name("ensemble", eps),
            )
            self.folder.save_arrays(name, {n: getattr(found, n).cpu().numpy() for n in names})
            is_field = problem.sde.is_large and not config["coordinates"]
            name = row_name("field", eps) if is_field else name
            self._draw(name, eps, lambda: found.plot(*config["coordinates"]))
        fields = _fields(found, "effective_paths reliable reasons notes dt scheme")
        return [{"method": method, "routes": list(map(asdict, found.routes)), **fields}]

    def _slopes(self, eps: float, keys: list[str]) -> list[Row]:
        settings = self.config["problem"] | {"eps": eps}
        slopes = rc.sensitivity(
            lambda **near: self.plan.varied({"eps": eps} | near),
            {key: settings[key] for key in keys},
            self.config["seed"],
            **self.config["solve"],
        )
        return [{"key": key, **asdict(slope)} for key, slope in slopes.items()]

    def _curve(self, eps: float, against: str) -> list[Row]:
        seed, seconds = self.config["seed"], self.config["solve"]["seconds"]
        curve = rc.curve(self.plan.at(eps), against, seed=seed, seconds=seconds)
        if self.folder.writes:
            self._draw(row_name(f"curve_{against}", eps), eps, curve.plot)
        arrays = _fields(curve, "at log_values log_stderr reliable")
        if against == "tilt":
            arrays |= _fields(curve, "averages average_stderr rate_function")
        fields = _fields(curve, "against reasons notes dt scheme continuous")
        return [fields | {name: array.tolist() for name, array in arrays.items()}]

    def _quantile(self, eps: float, probability: float) -> list[Row]:
        problem, config = self.plan.varied({"eps": eps}), self.config
        found = rc.quantile(problem, probability, config["seed"], **config["solve"])
        if self.folder.writes:
            self._draw(row_name(f"quantile_{probability:.12g}", eps), eps, found.plot)
        return [_fields(found, f"probability shortfall shortfall_stderr reached {_OF_A_NUMBER}")]

    def _inversion(self, eps: float) -> list[Row]:
        config, asked = self.config, self.config["invert"]
        key, target = asked["key"], asked["target"]
        found = rc.invert(
            lambda number: self.plan.varied({"eps": eps, key: number}),
            target,
            (config["problem"] | {"eps": eps})[key],
            config["seed"],
            within=asked["within"] or (-math.inf, math.inf),
            **config["solve"],
        )
        if self.folder.writes:
            name = row_name(f"inversion_{key}_{target:.12g}", eps)
            self._draw(name, eps, lambda: found.plot(literal(key)))
        return [{"asked": asked, **_fields(found, f"slope others searched {_OF_A_NUMBER}")}]

    def _draw(self, name: str, eps: float, plot: Callable[[], Figure]) -> None:
        if self.config["figures"]:
            figure, title = plot(), f"{self.config['problem']['name']}, ε = {eps:g}"
            verdict = figure.get_suptitle()
            figure.suptitle(literal(f"{title}: {verdict}" if verdict else title))
            self.figures.append(self.folder.save_figure(name, png(figure)))


def _fields(item: object, names: str) -> Row:
    return {name: getattr(item, name) for name in names.split()}
