"""Builds the C++ files, once in each process. That is too quick to be worth a cache on disk."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from importlib import resources
from pathlib import Path
from subprocess import PIPE

_NAMES = """END COPY ADD SUB MUL DIV MULADD MAX MIN LESS AT_MOST EQUAL WHERE COPY32 ADD32 SUB32
MUL32 DIV32 MULADD32 SIGMOID32 ABS FLOOR SQRT EXP EXPM1 LOG SINE POLYNOMIAL POWER WIDEN NARROW CALL
CALL_TWO INDEX WITHIN GATHER GATHER32 MATVEC MATVEC32 NUMBER NUMBER32 SHARED SHARED32 LOAD LOAD32
LOAD_WIDEN STORE"""
CODES = {name: code for code, name in enumerate(_NAMES.split())}
# Functions of the C library, which take one row at a time.
_UNARY = """exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh
acosh atanh erf erfc rint"""
UNARY = tuple(_UNARY.split())
BINARY = ("atan2", "fmod", "copysign", "hypot")

_FLAGS = "-x c++ -std=gnu++17 -O2 -shared -pipe -w -ffp-contract=off -fno-math-errno"
# Code for Windows is always position-independent, and its Clang rejects the flag.
_FLAGS += " -fPIC" * (os.name == "posix")
# Compilers for x86 take the first, and those for Arm the second.
_TUNINGS = ("-march=native", "-mcpu=native", "")
_LONGEST_BUILD = 120


class UnsupportedError(Exception):
    """This step, or this machine, cannot use the interpreter."""


_lock = threading.RLock()
_built: dict[str, Callable[..., int] | str] = {}
_begun: dict[str, "_Compilation"] = {}


def exclusively() -> AbstractContextManager[bool]:
    """For builds, and for traces, which change warning filters and flags that threads share."""
    return _lock


def build_ahead() -> None:
    """Start the interpreter's compiler on a spare core. Its first use reports any failure."""
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1:
        return
    with _lock, suppress(OSError, ValueError):
        if "interpreter" not in _built and "interpreter" not in _begun:
            _begun["interpreter"] = _Compilation("interpreter", _TUNINGS[0])


def interpreter() -> Callable[..., int]:
    return built("interpreter")


def built(name: str) -> Callable[..., int]:
    """The file's `run`, of two pointers and three integers. It lets go of Python's lock."""
    with _lock:
        if name not in _built:
            try:
                _built[name] = _build(name)
            except FileNotFoundError:
                _built[name] = "there is no C++ compiler. Install g++ or clang++, or set CXX"
            except (OSError, subprocess.SubprocessError) as error:
                said = (getattr(error, "stderr", None) or b"").decode(errors="replace")
                cause = next((line for line in said.splitlines() if "error" in line), str(error))
                _built[name] = f"the C++ compiler could not build it ({cause[:200]})"
    if isinstance(result := _built[name], str):
        raise UnsupportedError(result)
    return result


def _build(name: str) -> Callable[..., int]:
    with suppress(KeyError, OSError, subprocess.SubprocessError):
        return _begun.pop(name).loaded()
    for tuning in _TUNINGS[:-1]:
        try:
            return _Compilation(name, tuning).loaded()
        except subprocess.CalledProcessError as error:
            # Only a refusal of the flag itself may cost the vector instructions.
            if b"<stdin>:" in error.stderr:
                raise
    return _Compilation(name, _TUNINGS[-1]).loaded()


class _Compilation:
    def __init__(self, name: str, tuning: str) -> None:
        found = next(filter(shutil.which, ("g++", "clang++")), "c++")
        compiler = shlex.split(os.environ.get("CXX") or found, posix=os.name == "posix")
        folder, processes = tempfile.mkdtemp(), list["subprocess.Popen[bytes]"]()
        weakref.finalize(self, _clean_up, folder, processes, os.getpid())
        self.target = str(Path(folder) / "library.so")
        command = [*compiler, *_FLAGS.split(), *tuning.split(), "-", "-o", self.target]
        with tempfile.TemporaryFile() as source:
            source.write(_source(name).encode())
            source.seek(0)
            self.process = subprocess.Popen(command, stdin=source, stdout=PIPE, stderr=PIPE)
        processes.append(self.process)

    def loaded(self) -> Callable[..., int]:
        said = self.process.communicate(timeout=_LONGEST_BUILD)[1]
        if self.process.returncode:
            raise subprocess.CalledProcessError(
                self.process.returncode, self.process.args, b"", said
            )
        run = ctypes.CDLL(self.target).run
        run.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_longlong] * 3
        return run


def _clean_up(folder: str, processes: "list[subprocess.Popen[bytes]]", owner: int) -> None:
    if os.getpid() == owner:
        for process in processes:
            with process:
                process.terminate()
        shutil.rmtree(folder, ignore_errors=True)


def _source(name: str) -> str:
    preamble = f"enum Code {{ {', '.join(CODES)} }};\n"
    for table, names, arguments in ("UNARY", UNARY, "double"), ("BINARY", BINARY, "double, double"):
        preamble += "".join(f'extern "C" double {each}({arguments});\n' for each in names)
        preamble += f"static double (*const {table}[])({arguments}) = {{ {', '.join(names)} }};\n"
    folder = resources.files(__package__)
    header, code = ((folder / f).read_text(encoding="utf-8") for f in ("vectors.h", f"{name}.cpp"))
    return header + preamble * (name == "interpreter") + code


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()
    _begun.clear()


if hasattr(os, "register_at_fork"):
    # The thread that holds the lock is not copied into the child, nor is a compiler.
    os.register_at_fork(after_in_child=_new_lock)
