"""Reproduce the paper's simulations and applications. A full run resumes where it stopped."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from benchmarks import real_data
from benchmarks.measure import parser, record
from benchmarks.paper import applications, figures, simulations
from pcovr_gpu.inference.running.digests import fingerprint
from pcovr_gpu.io import load_dataset
from pcovr_gpu.simulate import connectome_study, gaussian_study

_PROTOCOLS: dict[str, Callable[..., pd.DataFrame]] = {
    "questionnaire": applications.questionnaire,
    "connectome": applications.connectome,
}
_PARTS = ("simulation1", "simulation2", *_PROTOCOLS)


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--quick", action="store_true", help="every table at a small size, and no figures"
    )
    options.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    options.add_argument("--jobs", type=int, default=-1, help="processes; by default one a core")
    for name, study in (("questionnaire", "CERQ"), ("connectome", "HCP")):
        options.add_argument(
            f"--{name}", nargs=3, metavar=("X", "Y", "TARGETS"),
            help=f"your own files, such as the {study} data, as `pcovr fit` takes them",
        )  # fmt: skip
    given = options.parse_args()
    out = given.out / ("paper-quick" if given.quick else "paper")
    for part in given.only:
        if part in _PROTOCOLS:
            for name, data in _data_sets(part, given):
                record(_application(part, data, out / "runs", given), out, f"{part}-{name}")
            continue
        runs = simulations.simulate(
            int(part[-1]), out / "runs", quick=given.quick, n_jobs=given.jobs
        )
        record(simulations.summarise(runs), out, part)
        if not given.quick:
            figures.draw(runs, int(part[-1]), out)


def _data_sets(part: str, given: argparse.Namespace) -> Iterator[tuple[str, real_data.Data]]:
    if own := getattr(given, part):
        data = load_dataset(own[0], own[1], targets=own[2].split(","))
        yield "own", (data.X, data.Y)
    elif not real_data.is_available():
        print(f"\nPCOVR_DATA is not set, so the {part} protocol runs on simulated data.")
        study = (
            connectome_study(400, 50, 3)
            if part == "connectome"
            else gaussian_study(240, 36, 1, vaf=0.5)
        )
        yield "simulated", (study.X, pd.DataFrame(study.Y).add_prefix("y"))
    elif part == "connectome":
        yield "abide_ho", real_data.read_set("abide_ho", ["AGE_AT_SCAN", "FIQ", "VIQ", "PIQ"])
    else:
        yield from ((name, real_data.read_set(name)) for name in ("alexithymia", "spi"))


def _application(
    part: str, data: real_data.Data, folder: Path, given: argparse.Namespace
) -> pd.DataFrame:
    X, Y = data
    if given.quick:
        every = max(1, len(X) // 150)
        X, Y = X[::every, : 400 if part == "connectome" else 30], Y[::every]
    path = folder / f"{part}-{fingerprint(X, Y.to_numpy())[:12]}.csv"
    if not path.exists():
        table = _PROTOCOLS[part](X, Y, quick=given.quick, n_jobs=1 if given.quick else given.jobs)
        folder.mkdir(parents=True, exist_ok=True)
        table.to_csv(path, index=False)
    return pd.read_csv(path)


if __name__ == "__main__":
    main()
