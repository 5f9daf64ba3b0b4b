import ast
import graphlib
import re
from pathlib import Path

import pytest

import pcovr_gpu

PACKAGE = Path(pcovr_gpu.__file__).parent
# In each package, a part may import only those of earlier groups. Unlisted modules come last.
ORDERS = {
    "": ["backend", "solver", "estimators", "io inference", "report", "cli"],
    "solver": [
        "primitives",
        "steps embedding compiled",
        "data eigen",
        "factorise",
        "iterate",
        "ridge",
        "routes solution",
        "tune",
        "models",
    ],
    "estimators": ["checks hints", "engine", "methods"],
    "inference": ["printing running", "design", "accuracy", "structure cohorts"],
    "report": [
        "component_sets matching levels",
        "plots analysis",
        "captions",
        "pictures section relevance",
        "structure_table",
        "sections",
    ],
    "cli": ["terminal", "options", "translate", "applying", "commands"],
    "io": [
        "options edges reasons writing",
        "files",
        "tables",
        "codes pack subjects nodes",
        "connectomes",
        "predictors",
    ],
}
ROOMS = sorted(path.parent for path in PACKAGE.glob("*/*/__init__.py"))


def imports_of(part):
    """The dotted names, as lists, that a module or a package imports."""
    files = part.rglob("*.py") if part.is_dir() else [part.with_suffix(".py")]
    for node in (n for file in files for n in ast.walk(ast.parse(file.read_text("utf-8")))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", ORDERS)
def test_imports_point_one_way(package):
    levels = {name: k for k, group in enumerate(ORDERS[package]) for name in group.split()}
    prefix = ["pcovr_gpu", *package.split()]
    assert {path.parent.name for path in (PACKAGE / package).glob("*/__init__.py")} <= set(levels)
    for part, level in levels.items():
        used = {
            name[len(prefix)]
            for name in imports_of(PACKAGE / package / part)
            if name[: len(prefix)] == prefix
        }
        if not package:
            used &= levels.keys()  # the modules beside the packages serve them all
        assert all(levels.get(other, len(levels)) < level for other in used - {part}), part


def test_no_modules_import_each_other_in_a_circle_not_even_for_types():
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}

    def module_of(name):
        return ".".join(name if ".".join(name) in files else name[:-1])

    graph = {name: set(map(module_of, imports_of(path))) - {name} for name, path in files.items()}
    assert "pcovr_gpu.solver.routes" in graph["pcovr_gpu.solver.models.published"]
    graphlib.TopologicalSorter(graph).prepare()  # It raises an error that lists the circle.


def test_a_model_never_asks_which_route_it_is_on():
    for folder in ("solver/models", "solver/tune", "estimators"):
        used = {name[-1] for name in imports_of(PACKAGE / folder)}
        assert not used & {"Factorised", "Iterative", "KrylovSpace"}


@pytest.mark.parametrize("layer", " ".join(ORDERS[""]).split())
def test_only_the_backend_knows_the_gpu_libraries(layer):
    known = {name[0] for name in imports_of(PACKAGE / layer)} & {"torch", "cupy"}
    assert bool(known) == (layer == "backend")


@pytest.mark.parametrize("room", ROOMS, ids=lambda room: f"{room.parent.name}/{room.name}")
def test_a_subpackage_is_small_and_is_entered_through_its_exports(room):
    modules = {path.stem for path in room.glob("*.py")}
    assert len(modules) <= 12
    if room.parent.name not in ORDERS:
        return
    inner = re.compile(rf"from pcovr_gpu\.{room.parent.name}\.{room.name}\.\w+ import")
    outside = [path for path in PACKAGE.rglob("*.py") if room not in path.parents]
    assert [path.name for path in outside if inner.search(path.read_text("utf-8"))] == []


@pytest.mark.parametrize("layer", " ".join(ORDERS[""]).split())
def test_a_package_uses_only_what_the_others_export(layer):
    for name in (name for name in imports_of(PACKAGE / layer) if name[0] == "pcovr_gpu"):
        is_inside = name[1] == layer or len(name) <= 3
        assert is_inside or PACKAGE.joinpath(*name[1:-1]).is_dir(), name
    for file in (PACKAGE / layer).rglob("*.py") if layer != "estimators" else ():
        assert not re.search(
            r"\._(method|parts|adopt|fit|embed)\(", file.read_text("utf-8").replace("self._", "")
        )
