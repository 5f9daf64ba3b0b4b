"""Check each name and call in the source against the real CuPy wheel. No kernel runs."""

import ast
import importlib
import inspect
import re
from functools import reduce
from pathlib import Path

import pytest

import pcovr_gpu
from pcovr_gpu.backend.cupy_library import CupyLibrary

cupy = pytest.importorskip("cupy")

SOURCES = sorted(Path(pcovr_gpu.__file__).parent.rglob("*.py"))
NAMESPACE = r"(?:(?:[\w.]+\.)?xp|namespace\([\w.\[\]]+\))"


def uses(files, prefix):
    """(dotted name, call or None) for each use of an attribute of what `prefix` matches."""
    for file in files:
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        calls = {id(node.func): node for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and (
                match := re.fullmatch(rf"{prefix}\.([\w.]+)", ast.unparse(node))
            ):
                yield match[1], calls.get(id(node))


def check(root, name, call, bound=()):
    target = reduce(getattr, name.split("."), root)
    if call is None:
        return
    keywords = {keyword.arg: None for keyword in call.keywords}
    if isinstance(target, cupy.ufunc):
        assert (len(call.args), keywords) == (target.nin, {}), name
    else:
        signature_of(target).bind(*bound, *call.args, **keywords)


def signature_of(target):
    try:
        return inspect.signature(target)
    except ValueError:  # compiled functions state theirs on the first line of the docstring
        listed = re.search(r"\(((?:\(\)|[^)])*)\)", target.__doc__)[1]
        untyped = re.sub(r"\w+ (?=\w)", "", listed)
        return inspect.signature(eval(f"lambda {untyped}: None"))


def test_array_api_calls():
    xp, found = importlib.import_module("array_api_compat.cupy"), list(uses(SOURCES, NAMESPACE))
    for name, call in found:
        check(xp, name, call)
    assert {"linalg.eigh", "linalg.solve", "take_along_axis"} <= {name for name, _ in found}
    for attribute in (
        "mT",
        "ndim",
        "shape",
        "dtype",
        "device",
        "__ipow__",
        "__iand__",
        "__invert__",
    ):
        assert hasattr(cupy.ndarray, attribute)


@pytest.mark.parametrize(
    ("prefix", "root", "bound"),
    [
        (r"self\.cupy", "cupy", ()),
        (r"self\.cupyx", "cupyx", ()),
        ("device", "cupy.cuda.Device", (None,)),
        (r"(?:pool|self\.cupy\.get_default_memory_pool\(\))", "cupy.cuda.MemoryPool", (None,)),
    ],
)
def test_cupy_calls(prefix, root, bound):
    module, *path = root.split(".")
    found = list(uses([Path(inspect.getfile(CupyLibrary))], prefix))
    assert found
    for name, call in found:
        check(reduce(getattr, path, importlib.import_module(module)), name, call, bound)


def test_the_calls_that_launch_kernels():
    files = [path for path in SOURCES if path.stem in ("cuda", "torch_library")]
    found = dict(uses(files, "cupy"))
    assert {"RawModule", "cuda.Stream.from_external"} <= found.keys()
    for name, call in found.items():
        check(cupy, name, call)


def test_the_check_fails_on_a_wrong_call():
    with pytest.raises(TypeError):
        check(cupy, "linalg.eigh", ast.parse("f(a, driver=1)").body[0].value)


def test_cupy_errors_are_recognised():
    library = CupyLibrary()
    assert library.is_out_of_memory(cupy.cuda.memory.OutOfMemoryError(1, 2, 3))
    assert not library.is_out_of_memory(ValueError())
    with library.cupyx.errstate(linalg="raise"):
        assert library.cupyx.geterr()["linalg"] == "raise"
