import re
from pathlib import Path

import pytest

import pcovr_gpu

PACKAGE = Path(pcovr_gpu.__file__).parent
LEVELS = {
    "backend": 0,
    "solver": 1,
    "estimators": 2,
    "io": 3,
    "inference": 3,
    "report": 4,
    "cli": 5,
}


@pytest.mark.parametrize("layer", LEVELS)
def test_imports_point_one_way_and_only_the_backend_knows_the_gpu_libraries(layer):
    source = "\n".join(path.read_text(encoding="utf-8") for path in (PACKAGE / layer).glob("*.py"))
    imported = set(re.findall(r"^\s*from pcovr_gpu(?:\.| import )(\w+)", source, re.MULTILINE))
    assert all(LEVELS[other] < LEVELS[layer] for other in imported & LEVELS.keys() - {layer})
    assert bool(re.search(r"^\s*(import|from) (torch|cupy)", source, re.MULTILINE)) == (
        layer == "backend"
    )
