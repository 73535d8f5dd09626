"""What lets one wheel serve every supported system, and the source distribution build it."""

import ast
import graphlib
import importlib
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jaguar
from jaguar_c import kernels

ROOT = Path(__file__).parents[1]
PACKAGE = Path(jaguar.__file__).parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTENSIONS = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts) for path in ROOT.glob("jaguar_c/**/*.pyx")
)
# A module may import from its own layer and from those after it.
LAYERS = [
    "_cli",
    "onnx",
    "sklearn",
    "_scipy",
    "_minimize",
    "_models",
    "_linear",
    "_blackbox",
    "_engine",
    "_problem",
    "_tables",
    "_constraints",
    "_libsvm",
    "_base",
]
# The distribution behind each import that has another name.
DISTRIBUTIONS = {"sklearn": "scikit-learn", "distributed": "dask", "charset_normalizer": "charset-normalizer"}

on_x86_linux = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs Linux on x86-64"
)


def output_of(code, launcher=()):
    run = subprocess.run([*launcher, sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def third_party_imports():
    """The dotted names that the package takes from other distributions."""
    names = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                names.update(f"{node.module}.{alias.name}" for alias in node.names)
    ours = {
        "jaguar",
        "jaguar_c",
        "_typeshed",
        "annotationlib",
        *sys.stdlib_module_names,
    }  # one is new in 3.14
    return {name for name in names if name.partition(".")[0] not in ours}


def test_nothing_private_is_imported():
    names = third_party_imports()
    assert "scipy.sparse" in names
    assert [name for name in names if re.search(r"\._(?!_)|^numpy\.core\b", name)] == []


def test_imports_run_down_the_layers():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        if layer not in ("__init__", "__main__"):
            used = re.findall(
                r"^ *(?:from|import) jaguar\.(\w+)", path.read_text(encoding="utf-8"), re.MULTILINE
            )
            upward += [(path.name, other) for other in used if LAYERS.index(other) < LAYERS.index(layer)]
    assert upward == []


def test_no_modules_import_each_other():
    """Imports inside functions and for type checking count too."""
    sorter = graphlib.TopologicalSorter()
    for path in PACKAGE.rglob("*.py"):
        imports = [
            node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)
        ]
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in imports:
            sorter.add(name, node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    sorter.prepare()  # raises CycleError


def test_every_import_is_declared():
    extras = PROJECT["optional-dependencies"]
    requirements = [
        *PROJECT["dependencies"],
        *extras["sklearn"],
        *extras["plot"],
        *extras["pandas"],
        *extras["dask"],
        *extras["tables"],
        *extras["onnx"],
    ]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    imported = {name.partition(".")[0] for name in third_party_imports()}
    assert {DISTRIBUTIONS.get(name, name) for name in imported} <= declared


def test_import_loads_no_extra_and_keeps_subnormal_numbers():
    code = f"import sys, jaguar, {', '.join(EXTENSIONS)}; print(sys.float_info.min / 2 != 0, *sys.modules)"
    has_subnormals, *modules = output_of(code)
    assert has_subnormals == "True"
    assert not {"sklearn", "matplotlib", "dask", "distributed", "pandas"} & set(modules)


@pytest.mark.parametrize("module", EXTENSIONS)
def test_extensions_are_typed_and_tied_to_no_version_of_python_or_numpy(module):
    binary, name = Path(importlib.import_module(module).__file__), module.rpartition(".")[2]
    assert binary.name in (f"{name}.abi3.so", f"{name}.pyd")
    assert b"_ARRAY_API" not in binary.read_bytes()  # the capsule of NumPy's C interface
    assert binary.with_name(f"{name}.pyi").is_file()


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").is_file()


@on_x86_linux
def test_the_kernels_on_offer_are_those_that_the_processor_has():
    flags = set(re.search(r"^flags\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[1].split())
    needs = {"avx512": {"avx512f", "avx512dq", "avx512vl"}, "avx2": {"avx2", "fma"}, "portable": set()}
    assert kernels.supported() == [name for name in needs if needs[name] <= flags]


@on_x86_linux
@pytest.mark.skipif(not shutil.which("qemu-x86_64"), reason="needs qemu-x86_64")
def test_a_processor_without_avx_gets_the_portable_kernels():
    code = (
        "import numpy as np; from jaguar_c import kernels; "
        "print(kernels.loss_values('hinge', 0, np.ones(9), np.zeros(9), -1).sum(), *kernels.supported())"
    )
    launcher = ["env", "-u", "JAGUAR_KERNEL", "-u", "OPENBLAS_CORETYPE", "qemu-x86_64", "-cpu", "Nehalem"]
    assert output_of(code, launcher) == ["18.0", "portable"]


def test_the_source_distribution_takes_every_file_of_the_core_and_the_tests(monkeypatch):
    manifest = pytest.importorskip("setuptools.command.egg_info").FileList()
    monkeypatch.chdir(ROOT)
    for line in Path("MANIFEST.in").read_text().splitlines():
        if not line.startswith("#"):
            manifest.process_template_line(line)
    files = {path for folder in ("jaguar_c", "tests") for path in Path(folder).rglob("*.*") if path.is_file()}
    sources = {path for path in files if not re.search(r"\.(so|pyd|pyc.*|DS_Store)$", path.name)}
    assert Path("jaguar_c/c/kernels/neon.c") in sources
    assert sources - set(map(Path, manifest.files)) == set()
