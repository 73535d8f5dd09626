"""Builds the compiled core. The package's metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

CORE = Path("jaguar_c")
SOURCES = sorted(CORE.rglob("*.pyx"))
CORE_PACKAGES = sorted({".".join(source.parent.parts) for source in SOURCES})
SHARED = "_cython_runtime"  # Cython's support code, compiled once for all the modules
SHARED_HEADERS = [CORE / "c/kernels/kernels.h", CORE / "c/kernels/packed.h"]
CHECK_BOUNDS = os.environ.get("JAGUAR_CHECK_BOUNDS") == "1"
SANITIZE = os.environ.get("JAGUAR_SANITIZE") == "1"
SANITIZERS = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if SANITIZE else []

if sys.platform == "win32":
    COMPILE_ARGS, LIBRARIES = ["/O2", "/std:c11", "/utf-8"], []
else:
    # Contraction is off so that only the kernels fuse operations, and only where they say so.
    COMPILE_ARGS = ["-O2", "-g0", "-fno-math-errno", "-ffp-contract=off", "-fvisibility=hidden"]
    # A wide load of two scalars that were just stored stalls the processor.
    COMPILE_ARGS.append("-fno-tree-slp-vectorize")
    # A row's loop that is not inlined gets its row through memory, which takes longer than a short row.
    COMPILE_ARGS.append("-DCYTHON_INLINE=inline __attribute__((always_inline))")
    LIBRARIES = ["m"]


def extension(source: Path) -> Extension:
    """The extension for a .pyx file. jaguar_c/NAME.pyx and those in jaguar_c/NAME/ get jaguar_c/c/NAME/."""
    module = source.with_suffix("").parts
    c_folder = CORE / "c" / module[1]
    c_files = sorted(c_folder.glob("*.c"))
    unrolled = ["-O3"] if c_files and sys.platform != "win32" else []
    return Extension(
        ".".join(module),
        sources=[path.as_posix() for path in [source, *c_files] if path.exists()],
        depends=[path.as_posix() for path in sorted({*c_folder.glob("*.h"), *SHARED_HEADERS})],
        include_dirs=[(CORE / "c").as_posix()],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=COMPILE_ARGS + unrolled + SANITIZERS,
        extra_link_args=SANITIZERS,
        libraries=LIBRARIES,
    )


setup(
    # jaguar_c has no __init__.py, so that a checkout does not hide the installed extensions.
    packages=[*find_packages("src"), *CORE_PACKAGES],
    package_dir={"jaguar": "src/jaguar", "jaguar_c": "jaguar_c"},
    package_data={"jaguar": ["py.typed"]} | {package: ["*.pyi"] for package in CORE_PACKAGES},
    include_package_data=False,
    ext_modules=cythonize(
        [extension(source) for source in [CORE / SHARED, *SOURCES]],
        shared_utility_qualified_name=f"jaguar_c.{SHARED}",
        build_dir="build/cython",
        include_path=["."],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECK_BOUNDS,
            "initializedcheck": CHECK_BOUNDS,
            "show_performance_hints": not CHECK_BOUNDS,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
        },
    ),
    options={"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": os.cpu_count()}},
)
