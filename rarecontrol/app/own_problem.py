"""A user's problem, from a Python file and a small YAML."""

import codecs
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rarecontrol.errors import InputError, RareControlError, summarize
from rarecontrol.problems.base import Problem

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The last problem's folder, and the modules that were loaded before its own.
_visited: list[tuple[Path, set[str]]] = []


def read_problem_file(name: str) -> dict[str, Any]:
    """The YAML's settings, with `file` made absolute. Unicode, cp1252 and tabs will do."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"There is no problem file {path}. Check the path.")
    try:
        text = _decode(path.read_bytes()).replace("\u00a0", " ").expandtabs(4)
        settings = OmegaConf.to_container(OmegaConf.create(text), resolve=True)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not Unicode text ({error.reason}). Save it as UTF-8."
        ) from error
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        detail = " ".join(str(error).replace('"<unicode string>"', "it").split())
        raise InputError(
            f"{path} is not valid YAML: {detail}. Write one 'key: value' a line."
        ) from error
    if not isinstance(settings, dict) or not isinstance(settings.get("file"), str):
        raise InputError(
            f"{path} must name the Python file that builds the problem, as in 'file: model.py'."
        )
    named = {str(key): value for key, value in settings.items()}
    return {"name": path.stem, **named, "file": str((path.parent / named["file"]).resolve())}


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def build_from_file(
    file: str, function: str, settings: dict[str, Any], eps: float | None = None
) -> Problem:
    """Import the user's file and call its function with the settings, and any `eps` it takes."""
    path = Path(file)
    spec = importlib.util.spec_from_file_location("rarecontrol_own_problem", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no Python file {path}. 'file' is relative to the YAML.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        _forget_earlier_folder(path.parent)
        with _imports_from(path.parent):
            spec.loader.exec_module(module)
        build = getattr(module, function, None)
        if not callable(build):
            raise InputError(f"{path} has no function {function!r}. Set 'function' in the YAML.")
        settings, scheme = _grid_settings(inspect.signature(build), settings)
        if eps is not None and "eps" in {*settings, *inspect.signature(build).parameters}:
            settings["eps"] = eps
        try:
            inspect.signature(build).bind(**settings)
        except TypeError as error:
            raise InputError(
                f"The YAML's settings do not fit {function}{inspect.signature(build)}: {error}."
            ) from error
        with _imports_from(path.parent):
            problem = _built(build, settings)
    except RareControlError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"Your code failed in {path}{line} ({summarize(error)}).") from error
    if not isinstance(problem, Problem):
        raise InputError(
            f"{function} must return a quantity such as rc.FreeEnergy(...); it returned "
            f"{type(problem).__name__}."
        )
    return problem if scheme is None else problem.with_dt(problem.dt, scheme)


def _built(build: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """A number in quotes is read as a number, unless the function works with the text."""
    try:
        return build(**settings)
    except Exception as error:
        numbers = _unquoted(settings)
        if numbers != settings:
            return _built(build, numbers)
        texts = [f"{key}: {value!r}" for key, value in settings.items() if _has_digits(value)]
        if not texts:
            raise
        raise InputError(
            f"{str(error).rstrip('.')}. The YAML gives text for {', '.join(texts)}. Write a number "
            "as 0.5, with a point and no unit."
        ) from error


def _unquoted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unquoted(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_unquoted(part) for part in value]
    if _has_digits(value):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def _has_digits(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip("+-. ")[:1].isdigit()


def _forget_earlier_folder(folder: Path) -> None:
    """The modules beside this problem's file may have the names of those beside the last one's."""
    while _visited:
        earlier, before = _visited.pop()
        if str(earlier) in sys.path:
            del sys.path[-1 - sys.path[::-1].index(str(earlier))]
        for name in set(sys.modules) - before:
            file = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or name)
            top = earlier / name.partition(".")[0]
            if top.name != "rarecontrol" and (file.with_suffix("") == top or top in file.parents):
                del sys.modules[name]
    _visited.append((folder, set(sys.modules)))
    sys.path.append(str(folder))  # for imports that come later, without shadowing any library
    importlib.invalidate_caches()


@contextmanager
def _imports_from(folder: Path) -> Iterator[None]:
    # Python would take cached bytecode for a file that was edited within the same second.
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes
        sys.path.remove(str(folder))


def _grid_settings(
    signature: inspect.Signature, settings: dict[str, Any]
) -> tuple[dict[str, Any], str | None]:
    """A YAML may leave out a dt that the function needs, and name a scheme that it ignores."""
    parameters, passed = signature.parameters, dict(settings)
    if "dt" in parameters and parameters["dt"].default is inspect.Parameter.empty:
        passed.setdefault("dt", None)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if "dt" not in parameters and not takes_any and passed.get("dt") is None:
        passed.pop("dt", None)
    scheme = None if "scheme" in parameters or takes_any else passed.pop("scheme", None)
    return passed, scheme
