"""Compile each ``.pyx`` under ``cython_src`` into ``spldv_py._kernels``.

``SPLDV_CHECKED=1`` builds the kernels with bounds checks.
"""

import os
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("SPLDV_CHECKED") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
# Neither flag changes a result: they only let loops with sqrt or a comparison be vectorised.
GNU_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
BUILD = "build/checked" if CHECKED else "build/release"
FOLDERS = sorted({path.parent.as_posix() for path in Path("cython_src").rglob("*.pxd")})

EXTENSIONS = [
    Extension(
        f"spldv_py._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=["/O2"] if sys.platform == "win32" else GNU_FLAGS,
    )
    for source in sorted(Path("cython_src").rglob("*.pyx"))
]

if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            EXTENSIONS, compiler_directives=DIRECTIVES, include_path=FOLDERS, build_dir=BUILD
        ),
        options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count()}},
    )
