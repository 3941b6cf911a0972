"""Builds the Cython kernels. Everything else is declared in pyproject.toml."""

import os
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

# Portable on purpose: no -march=native, and no -ffast-math, which would hide NaN from the check.
# Contraction into fused multiply-adds would break the compensated sums.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off"]
if sys.platform == "linux":  # under the stable ABI, even a reference count is a call into Python
    FLAGS.append("-fno-plt")

# For `make test-asan`. BLAS is not instrumented, so what it reads and writes is not checked.
SANITIZERS = ["-fsanitize=address,undefined"] if os.environ.get("QPBRIDGE_SANITIZE") else []
if SANITIZERS:
    FLAGS += [*SANITIZERS, "-O1", "-g", "-fno-wrapv", "-fno-sanitize-recover=all"]
    FLAGS.append("-DQPBRIDGE_SEPARATE_SLICES=1")

# Python 3.11's stable ABI, so one wheel serves all later versions.
kernels = [
    Extension(
        f"qpbridge.kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[np.get_include()],
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"),
            ("Py_LIMITED_API", "0x030B0000"),
        ],
        py_limited_api=True,
        extra_compile_args=FLAGS,
        extra_link_args=SANITIZERS,
    )
    for source in sorted(Path("src/qpbridge/kernels").glob("*.pyx"))
]

# Python would prefer a kernel that an earlier checkout built in place for one version.
for pattern in ("*.cpython-*.so", "*.cp3*.pyd"):
    for stale in Path("src/qpbridge/kernels").glob(pattern):
        stale.unlink()

setup(
    ext_modules=cythonize(
        kernels,
        build_dir="build",
        include_path=["src"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            # Plain built-in functions are quicker to call. They keep their signatures this way.
            "binding": False,
            "embedsignature": True,
            "embedsignature.format": "clinic",
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}, "bdist_wheel": {"py_limited_api": "cp311"}},
)
