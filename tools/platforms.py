"""Compile the kernels for Windows, ARM Linux or Apple silicon, and run tests under emulation.

Run it on x86-64 Debian through ``make test-windows``, ``make test-arm`` or ``make compile-macos``.
Arguments after the platform go to pytest. Each platform's Python, packages and compiled kernels
are kept in ``~/.cache/spldv_py``, so a second run builds only the kernels that have changed.
"""

import hashlib
import os
import runpy
import shutil
import subprocess
import sys
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path

import Cython
import numpy
from Cython.Build.Dependencies import create_dependency_tree
from Cython.Compiler.Main import CompilationOptions, Context, default_options

ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "spldv_py"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# Checking a platform needs little optimisation, and compiling dominates the time.
FLAGS = ["-O1", "-DNDEBUG", "-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION"]
KERNEL_TESTS = ["tests/kernels", "tests/spatial/test_cholesky.py", "tests/installed.py"]
WINE_HEADERS = "/usr/include/wine/wine"
WINE_LIBRARIES = "/usr/lib/x86_64-linux-gnu/wine/x86_64-windows"


class Platform(ABC):
    """A foreign Python from conda-forge, with wheels from PyPI and kernels compiled here."""

    conda_name: str
    debian_packages: tuple[str, ...] = ()
    wheel_tags: tuple[str, ...]
    suffix: str

    def __init__(self) -> None:
        self.home = CACHE / self.conda_name
        self.python = self.home / "python"
        requirements = sorted(self.requirements())
        self.site = self.home / f"site-{digest(requirements)}"
        install_debian_packages(self.debian_packages)
        if not (self.python / "conda-meta" / "history").exists():
            install_python(self.python, self.conda_name)
        if not self.site.exists():
            install_wheels(self.site, self.wheel_tags, requirements)

    @abstractmethod
    def requirements(self) -> list[str]:
        """Return what pip must install for this platform."""

    @abstractmethod
    def compiler(self) -> list[object]:
        """Return the command, short of its files, that turns one C file into an extension."""

    @abstractmethod
    def test(self, arguments: list[str]) -> int:
        """Run pytest, and return its exit status."""

    def build(self) -> list[Path]:
        """Compile each kernel that is not in the cache, and return them all."""
        command = [*self.compiler(), *FLAGS, f"-I{self.site / 'numpy/_core/include'}"]
        headers = [path.read_bytes() for path in sorted(ROOT.glob("tools/*.h"))]
        kernels = []
        for source in translated_kernels():
            folder = self.home / "kernels" / digest([source, *command, *headers])
            kernel = folder / f"{source.stem}{self.suffix}"
            if not kernel.exists():
                print(f"Compiling {kernel.name}", flush=True)
                folder.mkdir(parents=True, exist_ok=True)
                run(*command, source, "-o", folder / f"unfinished{self.suffix}")
                (folder / f"unfinished{self.suffix}").rename(kernel)
            kernels.append(kernel)
        return kernels

    def install_kernels(self) -> None:
        """Put the kernels beside the native ones, whose names end differently."""
        for kernel in self.build():
            target = ROOT / "spldv_py" / "_kernels" / kernel.name
            target.unlink(missing_ok=True)
            shutil.copy(kernel, target)


class Windows(Platform):
    """Python for Windows under Wine. Clang, in its MSVC dialect, takes the branches MSVC would."""

    conda_name = "win-64"
    debian_packages = ("wine", "wine64", "libwine-dev", "clang", "lld")
    wheel_tags = ("win_amd64",)
    suffix = ".cp311-win_amd64.pyd"

    def requirements(self) -> list[str]:
        """Add the packages that pip, which reads markers as on Linux, would miss."""
        return [*PROJECT["dependencies"], *extra("test"), "colorama", "tzdata"]

    def compiler(self) -> list[object]:
        """Use Wine's headers and import libraries in place of Microsoft's."""
        return [
            *("clang", "--target=x86_64-pc-windows-msvc", "-fms-compatibility", "-shared"),
            *("-fuse-ld=lld", "-nostdlib", "-Wl,-noentry", "-D_UCRT"),
            # Extensions of C that Clang accepts and MSVC does not.
            *("-Werror=vla", "-Werror=pointer-arith", "-Werror=gnu-statement-expression"),
            *("-Werror=implicit-function-declaration", "-include", "tools/wine_gaps.h"),
            "-Wno-incompatible-library-redeclaration",
            *(f"-isystem{WINE_HEADERS}/msvcrt", f"-isystem{WINE_HEADERS}/windows"),
            *(f"-I{self.python / 'include'}", f"-L{self.python / 'libs'}"),
            *(f"-Wl,{WINE_LIBRARIES}/lib{name}.a" for name in ("ucrtbase", "ntdll", "winecrt0")),
        ]

    def test(self, arguments: list[str]) -> int:
        """Run the whole suite, and the kernels' tests again without AVX2, unless told otherwise."""
        self.install_kernels()
        python, settings = ["wine", self.python / "python.exe"], self.prepare_wine()
        status = run_pytest(python, arguments, settings)
        if status or arguments:
            return status
        return run_pytest(python, KERNEL_TESTS, settings | {"SPLDV_HIDE_AVX2": "1"})

    def prepare_wine(self) -> dict[str, str]:
        """Fill Wine's gaps, and return the environment in which it runs this Python."""
        self.supply_random_bytes()
        packages = self.python / "Lib" / "site-packages"
        (packages / "spldv_py.pth").write_text(f"Z:{self.site}\n", encoding="utf-8")
        shutil.copy(ROOT / "tools" / "wine_gaps.py", packages / "sitecustomize.py")
        settings = {
            "PYTHONPATH": f"Z:{ROOT}",
            "WINEPREFIX": str(self.home / "wine"),
            "WINEDEBUG": "-all",
            # NumPy needs functions that only Microsoft's C library, which conda brings, has.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=",
        }
        # Wine 8 poses as Windows 7, on which joblib's workers wait for ever for an empty message.
        subprocess.run(["wine", "winecfg", "-v", "win10"], env=os.environ | settings, check=True)
        return settings

    def supply_random_bytes(self) -> None:
        """Forward a function that polars needs, and Wine 8 lacks, to its older equivalent."""
        library = self.python / "bcryptprimitives.dll"
        if not library.exists():
            run(
                *("lld-link", "/dll", "/noentry", "/machine:x64", f"/out:{library}"),
                "/export:ProcessPrng=advapi32.SystemFunction036",
                f"{WINE_LIBRARIES}/libwinecrt0.a",
            )


class ArmLinux(Platform):
    """Python for 64-bit ARM under QEMU."""

    conda_name = "linux-aarch64"
    debian_packages = (
        *("qemu-user", "gcc-aarch64-linux-gnu"),
        *("libc6-dev-arm64-cross", "libstdc++6-arm64-cross"),
    )
    wheel_tags = ("manylinux_2_28_aarch64", "manylinux_2_27_aarch64", "manylinux2014_aarch64")
    suffix = ".cpython-311-aarch64-linux-gnu.so"

    def requirements(self) -> list[str]:
        """Return what the tests of the kernels need."""
        return [*PROJECT["dependencies"], "hypothesis", "mpmath", "pytest"]

    def compiler(self) -> list[object]:
        """Fuse multiplications and additions, as an optimised build for ARM does."""
        options = "-shared", "-fPIC", "-fexpensive-optimizations"
        return ["aarch64-linux-gnu-gcc", *options, f"-I{self.python / 'include/python3.11'}"]

    def test(self, arguments: list[str]) -> int:
        """Run the tests of the kernels and one fit of each estimator, unless told otherwise."""
        self.install_kernels()
        emulator = ["qemu-aarch64", "-cpu", "cortex-a72", "-L", "/usr/aarch64-linux-gnu"]
        return run_pytest(
            [*emulator, self.python / "bin" / "python3.11"],
            arguments or KERNEL_TESTS,
            {"PYTHONPATH": f"{ROOT}:{self.site}"},
        )


class AppleSilicon(Platform):
    """Mach-O libraries from Zig's Clang, which carries macOS's headers. Nothing here runs them."""

    conda_name = "osx-arm64"
    wheel_tags = ("macosx_14_0_arm64",)
    suffix = ".cpython-311-darwin.so"

    def requirements(self) -> list[str]:
        """Return NumPy, for its headers."""
        return ["numpy"]

    def compiler(self) -> list[object]:
        """Leave Python's own symbols to be found when the library is loaded."""
        return [
            *(sys.executable, "-m", "ziglang", "cc", "-target", "aarch64-macos", "-shared", "-g0"),
            *("-undefined", "dynamic_lookup", f"-I{self.python / 'include/python3.11'}"),
        ]

    def test(self, arguments: list[str]) -> int:
        """Compile and link, which is all that can be done."""
        print(f"{len(self.build())} kernels compile and link for Apple silicon.")
        return 0


PLATFORMS = {"windows": Windows, "arm": ArmLinux, "macos": AppleSilicon}


def translated_kernels() -> Iterable[Path]:
    """Yield each kernel as C, translated as `setup.py` would, once for all platforms."""
    setup = runpy.run_path("setup.py")
    options = CompilationOptions(default_options, include_path=setup["FOLDERS"], language_level=3)
    imports = create_dependency_tree(Context.from_options(options))
    directives = ",".join(f"{name}={value}" for name, value in setup["DIRECTIVES"].items())
    for extension in setup["EXTENSIONS"]:
        source = Path(extension.sources[0])
        texts = sorted(Path(each).read_bytes() for each in imports.all_dependencies(str(source)))
        key = digest([Cython.__version__, numpy.__version__, directives, *texts])
        translated = CACHE / "c" / key / f"{source.stem}.c"
        if not translated.exists():
            translated.parent.mkdir(parents=True, exist_ok=True)
            unfinished = translated.with_stem("unfinished")
            run(
                *(sys.executable, "-m", "cython", "-X", directives, source, "-o", unfinished),
                *("--module-name", extension.name, *(f"-I{each}" for each in setup["FOLDERS"])),
            )
            unfinished.rename(translated)
        yield translated


def extra(name: str) -> list[str]:
    """Return the requirements of an extra, with those of the extras that it includes."""
    requirements = []
    for requirement in PROJECT["optional-dependencies"][name]:
        if requirement.startswith(f"{PROJECT['name']}["):
            for included in requirement.partition("[")[2].rstrip("]").split(","):
                requirements += extra(included)
        else:
            requirements.append(requirement)
    return requirements


def install_debian_packages(packages: tuple[str, ...]) -> None:
    """Install those that are missing, through sudo unless this is root."""
    if packages and not shutil.which("apt-get"):
        sys.exit(f"This needs Debian or a system like it, for {', '.join(packages)}.")
    if packages and subprocess.run(["dpkg", "-s", *packages], capture_output=True).returncode:
        apt = ["apt-get"] if os.geteuid() == 0 else ["sudo", "apt-get"]
        run(*apt, "update", "-qq")
        run(*apt, "install", "-qq", "--yes", "--no-install-recommends", *packages)


def install_python(folder: Path, platform: str) -> None:
    """Unpack conda-forge's Python for another platform."""
    if (installer := shutil.which("micromamba") or shutil.which("mamba")) is None:
        sys.exit(f"Install micromamba, which fetches Python for {platform} from conda-forge.")
    options = "--yes", "--quiet", "--channel", "conda-forge", "--platform", platform
    run(installer, "create", *options, "--prefix", folder, "python=3.11")


def install_wheels(folder: Path, tags: tuple[str, ...], requirements: list[str]) -> None:
    """Unpack another platform's wheels into a folder, in place of any earlier set."""
    for earlier in folder.parent.glob("site-*"):
        shutil.rmtree(earlier)
    unfinished = folder.with_name("site-unfinished")
    run(
        *(sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--no-warn-conflicts"),
        *("--target", unfinished, "--python-version", "3.11", "--only-binary", ":all:"),
        *(f"--platform={tag}" for tag in tags),
        *requirements,
    )
    unfinished.rename(folder)


def run_pytest(python: list[object], arguments: list[str], settings: dict[str, str]) -> int:
    """Run pytest through pipes: under Wine, Python cannot use the terminal's own handles."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"} | settings
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [*map(str, python), "-u", "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=environment, **pipes) as tests:
        tests.stdin.close()
        while output := tests.stdout.read1():
            sys.stdout.buffer.write(output)
            sys.stdout.flush()
    return tests.returncode


def digest(parts: Iterable[object]) -> str:
    """Return a short name that changes whenever the parts do."""
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:12]


def run(*command: object) -> None:
    """Run a command, and stop if it fails."""
    if status := subprocess.run(list(map(str, command))).returncode:
        sys.exit(status)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in PLATFORMS:
        sys.exit(f"Usage: platforms.py {'|'.join(PLATFORMS)} [arguments for pytest]")
    os.chdir(ROOT)
    sys.exit(PLATFORMS[sys.argv[1]]().test(sys.argv[2:]))
