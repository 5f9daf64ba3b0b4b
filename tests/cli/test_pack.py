"""A pack gives what its files give, and an unfinished one is never taken for a whole one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu.cli.options import ModelOptions
from pcovr_gpu.cli.translate import cluster
from pcovr_gpu.io import load_dataset, packing
from tests.cli.conftest import TABLE
from tests.support import IN_PROCESS, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")

NAMES = list("abcdef")
SERIES = np.random.default_rng(0).normal(size=(60, 40, 6))
SERIES[..., 1] += SERIES[..., 0] * (TABLE["age"].to_numpy()[:, None] - 10) / 10
FIT = "--y y.csv --targets age --method compact --outer-cv 0 --quiet"
PACK = "pack --x m --out p --workers 1 --quiet"


def write_files(kind):
    Path("m").mkdir()
    Path("nodes.csv").write_text("name,network\n" + "".join(f"{n},{n < 'd'}\n" for n in NAMES))
    for i, (name, series) in enumerate(zip(TABLE["id"], SERIES, strict=True)):
        matrix, path = pd.DataFrame(np.corrcoef(series.T), NAMES, NAMES), f"m/{name}.csv"
        if kind == "named":  # the first file that is read sets the order: s00 or s56
            matrix.iloc[np.roll(range(6), i % 4), np.roll(range(6), i % 4)].to_csv(path)
        elif kind == "series":  # only a late subject shows which axis is time
            np.savetxt(path, series[: 40 - 15 * (i == 55)], delimiter=",")
        elif kind == "lists":  # and only late ones have the last node
            pairs = [(a, b) for a in NAMES for b in NAMES[: 5 + (i > 50)] if a < b]
            Path(path).write_text("".join(f"{a},{b},{matrix.at[a, b]}\n" for a, b in pairs))
        elif kind == "runs":
            for run in (1, 2):
                np.save(f"m/sub-{name}_run-{run}.npy", np.corrcoef(series[run:].T))
        else:
            np.savetxt(path, matrix, delimiter=",")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("bare", "--embedding log --shrinkage 0.2 --node-labels nodes.csv --edge-order nilearn"),
        ("named", "--node-labels nodes.csv"),
        ("series", "--timeseries --connectivity partial"),
        ("lists", ""),
        ("runs", "--average-runs --embedding log"),
    ],
)
def test_a_pack_gives_the_results_of_its_files(pcovr, kind, options):
    write_files(kind)
    TABLE[::-1][3:].to_csv("y.csv", index=False)
    pcovr(f"{PACK} {options}")
    pcovr(f"fit --x m {FIT} {options} --out files")
    pcovr(f"fit --x p {FIT} --out packed")
    for name in ("coefficients", "scores", "patterns"):
        tables = (pd.read_csv(f"{out}/{name}.csv") for out in ("files", "packed"))
        pd.testing.assert_frame_equal(*tables)
    for model, x in (("files", "m"), ("packed", "m"), ("files", "p")):
        pcovr(f"predict --model {model} --x {x} --out {model}-{x}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(f"{model}-{x}.csv"), pd.read_csv("files-m.csv"))


def test_an_interrupted_pack_is_refused_and_resumed(pcovr, monkeypatch):
    write_files("bare")
    good = Path("m/s50.csv").read_text()
    Path("m/s50.csv").write_text("1,2\n3,4\n")
    assert "s50" in pcovr(PACK, 2).output
    assert "unfinished pack" in pcovr(f"fit --x p {FIT} --out o", 2).output
    Path("m/s50.csv").write_text(good)
    written, write = [], packing._write_batch
    monkeypatch.setattr(packing, "_write_batch", lambda *a: written.append(a[2].rows) or write(*a))
    pcovr(PACK)
    assert written == [slice(30, 60)]
    assert np.array_equal(*(load_dataset(x, "y.csv", targets=["age"]).X for x in "pm"))
    assert "--overwrite" in pcovr(PACK, 2).output
    Path("m/s50.csv").write_text("1,2\n3,4\n")
    pcovr(f"{PACK} --overwrite", 2)
    assert len(load_dataset("p", "y.csv", targets=["age"]).X) == 60  # the earlier pack stands


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("edges.npy", lambda content: content[:-8], "damaged"),
        ("ids.txt", lambda content: content[4:], "disagree"),
        ("nodes.json", lambda content: b"", "damaged"),
        ("pack.json", lambda content: content.replace(b'"version": 1', b'"version": 9'), "upgrade"),
        ("pack.json", None, "unfinished"),
    ],
)
def test_a_damaged_pack_is_refused(tmp_path, name, damage, words):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "pack-v1", folder := tmp_path / "p")
    TABLE.to_csv(tmp_path / "y.csv", index=False)
    path = folder / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(ValueError, match=words):
        load_dataset(folder, tmp_path / "y.csv", targets=["age"])


def test_the_stored_pack_opens(pcovr):
    data = load_dataset(Path(__file__).parents[1] / "stored" / "pack-v1", "y.csv", targets=["age"])
    values, vectors = np.linalg.eigh(0.9 * np.corrcoef(SERIES[7].T) + 0.1 * np.eye(6))
    assert_close(data.X[7], (vectors * np.log(values) @ vectors.T)[np.triu_indices(6, 1)])
    assert (data.ids[7], data.features[0], data.layouts[0].networks[0]) == ("s07", "a -- b", "True")


def test_options_that_contradict_a_pack_are_refused(pcovr):
    write_files("bare")
    pcovr(f"{PACK} --embedding log")
    for options in ("--timeseries", "--embedding none", "--embedding log --shrinkage 0.3"):
        assert "again" in pcovr(f"fit --x p {FIT} {options} --out o", 2).output
    pcovr(f"fit --x m {FIT} --out plain")
    assert "model takes edges" in pcovr("predict --model plain --x p --out new.csv", 2).output
    pcovr(f"fit --x p {FIT} --node-labels nodes.csv --out named")
    assert pd.read_csv("named/coefficients.csv")["feature"][0] == "a -- b"


def test_workers_read_their_own_part_of_a_pack(pcovr, monkeypatch):
    distributed = pytest.importorskip("distributed")
    write_files("bare")
    TABLE[::-1][3:].to_csv("y.csv", index=False)
    pcovr(PACK)
    monkeypatch.setattr(
        cluster, "_local_cluster", lambda *_: distributed.LocalCluster(**IN_PROCESS)
    )
    for options, words in (("--solver iterative --cv 2", "its own part"), ("", "all of X")):
        line = f"fit --x p {FIT} {options} --overwrite"
        assert words in pcovr(f"{line} --workers 2 --out there").output
        pcovr(f"{line} --out here")
        there, here = (pd.read_csv(f"{out}/coefficients.csv")["age"] for out in ("there", "here"))
        assert_close(there, here)
        assert (
            "iterative" in json.loads(Path("there/summary.json").read_text())["routes"]
        ) == bool(options)


def test_each_worker_gets_a_card_of_its_own(monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-5f")
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    seen = [(name, f"cuda:{k}") for name in ("cupy", "torch") for k in (0, 1)]
    monkeypatch.setattr("pcovr_gpu.backend.choice.list_backends", lambda: (seen, {}))
    found = cluster.worker_environments(4, ModelOptions())
    assert [(e["CUDA_VISIBLE_DEVICES"], e["OMP_NUM_THREADS"]) for e in found] == [
        ("3", "4"),
        ("GPU-5f", "4"),
    ]
    assert len(cluster.worker_environments(4, ModelOptions(backend="numpy"))) == 4
