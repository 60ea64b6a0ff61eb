"""Compiles the CPU kernel into the wheel. Without a compiler the wheel is pure Python.

`python hatch_build.py OUT.so [FLAG ...]` builds the kernel alone, for example with sanitizers.
`JAXLIE_GRAPH_TARGET`, such as `macos-aarch64`, builds for that platform with Zig's Clang.
"""

import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
PACKAGE = "jaxlie_graph/native"
SOURCE = ROOT / PACKAGE / "src"
FLAGS = ["-std=c++17", "-O2", "-DNDEBUG", "-fPIC", "-fvisibility=hidden", "-pthread"]
NUMERIC = ["-ffp-contract=fast", "-fno-math-errno"]
INSTRUCTION_SETS = {
    "x86_64": {
        "baseline": [],
        "avx2": ["-mavx2", "-mfma"],
        "avx512": ["-mavx512f", "-mavx512bw", "-mavx512vl", "-mfma"],
    },
    "aarch64": {"neon": []},
}
MACHINE_ALIASES = {"amd64": "x86_64", "arm64": "aarch64"}
SUFFIXES = {"macos": ".dylib", "windows": ".dll"}  # as in native/_library.py
OLDEST_GLIBC, OLDEST_MACOS = "2.27", "11.0"  # those of jaxlib's own wheels
CROSS_TARGETS = ("linux-x86_64", "linux-aarch64", "macos-x86_64", "macos-aarch64", "windows-x86_64")
ZIG = "ziglang==0.17.1"


class Target(NamedTuple):
    """The platform that the kernel is built for, and whether Zig compiles it."""

    system: str
    machine: str
    zig: bool

    @property
    def library(self) -> str:
        return f"{PACKAGE}/libkernel{SUFFIXES.get(self.system, '.so')}"

    @property
    def vendor_machine(self) -> str:
        """The machine as the system's own tools spell it."""
        arm = {"aarch64": "arm64"}
        spellings = {"macos": arm, "windows": arm | {"x86_64": "amd64"}}
        return spellings.get(self.system, {}).get(self.machine, self.machine)

    @property
    def tag(self) -> str:
        """The wheel's platform. Python's own may say "universal2", which the kernel is not."""
        if self.system == "macos":
            return f"macosx_{macos_version().replace('.', '_')}_{self.vendor_machine}"
        if self.system == "windows" and self.machine in INSTRUCTION_SETS:
            return f"win_{self.vendor_machine}"
        if self.system == "linux" and self.zig:
            return f"linux_{self.machine}"
        return re.sub(r"[-.]", "_", sysconfig.get_platform())

    @property
    def compiler(self) -> list[str]:
        if self.zig:
            abi = {"linux": f"-gnu.{OLDEST_GLIBC}", "macos": f".{macos_version()}"}
            triple = f"{self.machine}-{self.system}{abi.get(self.system, '-gnu')}"
            return [sys.executable, "-m", "ziglang", "c++", "-target", triple, "-g0"]
        command = shlex.split(os.environ.get("CXX", "c++"), posix=os.name != "nt")
        if self.system == "macos":
            command += ["-arch", self.vendor_machine, f"-mmacosx-version-min={macos_version()}"]
        return command


def macos_version() -> str:
    """The oldest macOS to run on. From 11 on, pip accepts only tags whose minor version is 0."""
    wanted = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or OLDEST_MACOS
    return f"{max(int(version.split('.')[0]) for version in (wanted, OLDEST_MACOS))}.0"


def find_target() -> Target:
    if name := os.environ.get("JAXLIE_GRAPH_TARGET"):
        if name not in CROSS_TARGETS:
            raise ValueError(f"JAXLIE_GRAPH_TARGET is {name!r}, not one of {CROSS_TARGETS}")
        return Target(*name.split("-"), zig=True)
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, sys.platform)
    machine = platform.machine().lower()
    if system == "windows":  # an emulated Python needs its own machine's code, not the processor's
        machine = sysconfig.get_platform().removeprefix("win-")
    asked = re.findall(r"-arch\s+(\S+)", os.environ.get("ARCHFLAGS", ""))
    if system == "macos" and len(asked) == 1:
        machine = asked[0]
    # Microsoft's compiler lacks the vector extensions that the kernel is written in.
    zig = system == "windows" and "CXX" not in os.environ
    return Target(system, MACHINE_ALIASES.get(machine, machine), zig)


def entry_points() -> list[str]:
    """The kernel's C functions, which are the only names in its source with this prefix."""
    text = "".join(path.read_text("utf-8") for path in SOURCE.iterdir() if path.is_file())
    return sorted(set(re.findall(r"\bjaxlie_graph_\w+", text)))


def translation_units(target: Target) -> list[list[str]]:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, whose headers the kernel needs, is not installed")
    headers = Path(jaxlib.origin).with_name("include")
    units = [[str(SOURCE / "ffi.cc"), "-isystem", str(headers)]]
    units += [[str(SOURCE / "online.cc"), *NUMERIC], [str(SOURCE / "plan.cc")]]
    units.append([str(SOURCE / "text.cc")])
    for name, flags in INSTRUCTION_SETS.get(target.machine, {"baseline": []}).items():
        units.append([str(SOURCE / "isa.cc"), f"-DJG_ISA={name}", *NUMERIC, *flags])
    return units


def compile_kernel(output: Path, target: Target, extra: Sequence[str] = ()) -> None:
    """Raises OSError or CalledProcessError where the compiler is missing or fails."""
    compiler, units = [*target.compiler, *FLAGS, *extra], translation_units(target)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        inputs = [f"{folder}/{k}.o" for k in range(len(units))]
        commands = [[*compiler, "-c", *u, "-o", o] for u, o in zip(units, inputs, strict=True)]
        list(pool.map(subprocess.check_call, commands))
        if target.system == "windows":  # a DLL exports by list, whatever a symbol's visibility
            exports = Path(folder, "exports.def")
            exports.write_text("\n".join(["EXPORTS", *entry_points(), ""]))
            inputs.append(str(exports))
        linked = Path(folder, Path(target.library).name)
        subprocess.check_call([*compiler, "-shared", *inputs, "-o", str(linked)])
        output.unlink(missing_ok=True)  # a running process may have the old file mapped
        shutil.move(linked, output)


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [ZIG] if find_target().zig else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder, target = tempfile.TemporaryDirectory(), find_target()
        editable = version == "editable"
        output = ROOT / target.library if editable else Path(self.folder.name, "kernel")
        try:
            compile_kernel(output, target)
        except (OSError, subprocess.CalledProcessError) as error:
            if os.environ.get("JAXLIE_GRAPH_TARGET") or os.environ.get("CIBUILDWHEEL"):
                raise  # a wheel that is built for others must not lose its kernel
            self.app.display_warning(f"No CPU kernel, so the slower XLA executor will run: {error}")
            return
        if not editable:
            # The kernel does not use Python's API, so one build serves every Python.
            build_data["force_include"][str(output)] = target.library
            build_data.update(pure_python=False, tag=f"py3-none-{target.tag}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()


if __name__ == "__main__":
    compile_kernel(Path(sys.argv[1]), find_target(), sys.argv[2:])
