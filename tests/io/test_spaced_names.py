"""Names of nodes that contain spaces stay whole, wherever they are written."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from pcovr_gpu.io import read_connectomes

LISTS = {
    "lobes": ["Left Frontal Lobe", "Right Frontal Lobe", "Left Limbic Lobe", "Right Limbic Lobe"],
    "poles": ["Frontal Pole", "Temporal Pole", "Insular Cortex", "Angular Gyrus"],
    "uneven": ["Occipital Lobe", "Insula", "Temporal Gyrus, anterior division", "Area 17"],
    "networks": ["Visual Network", "Default Mode Network", "Limbic System", "Brain Stem"],
    "frontal": ["Superior Frontal", "Middle Frontal", "Inferior Frontal", "Medial Frontal"],
    "areas": ["Area 1", "Area 2", "Area 4", "Area 17"],
    "parcels": ["LH Vis 1", "LH Vis 2", "RH Vis 1", "RH Vis 2"],
    "sides": ["Insula, left", "Insula, right", "Frontal Pole, left", "Frontal Pole, right"],
    "vermis": ["Cerebelum Crus1 L", "Cerebelum 4 5 R", "Vermis 3", "Vermis 1 2"],
}  # fmt: skip
NETWORKS = ["Motor", "Motor", "Salience", "Salience"]
PLACES = [[-38.5, -5, 51], [41, -8, 52], [-35, 6.5, 3], [39, 6, 2]]
SERIES = np.random.default_rng(0).normal(size=(30, 4))
MATRIX = np.corrcoef(SERIES.T)
FIRST, SECOND = np.triu_indices(4, 1)

every_list = pytest.mark.parametrize("names", LISTS.values(), ids=LISTS)


def layout_from(folder, labels):
    np.save(folder / "a.npy", MATRIX)
    return read_connectomes(folder / "a.npy", node_labels=labels).layout


def label_file(folder, header, template, names):
    lines = [
        template.format(
            i=i + 1, name=name, net=NETWORKS[i], **dict(zip("xyz", PLACES[i], strict=True))
        )
        for i, name in enumerate(names)
    ]
    (folder / "nodes.txt").write_text("\n".join([header, *lines]))
    return folder / "nodes.txt"


@every_list
@pytest.mark.parametrize(
    ("header", "template"),
    [
        *(
            (header, "{name}")
            for header in ("", "name", "Region name", "ROI Label", "Brain region")
        ),
        ("Name of region", "{name}"),
        ("# Region name", "{name}"),
        ("", '"{name}"'),
        ("", "{i} {name}"),
        ("", "{i}\t{name}"),
        ("", '{i} "{name}"'),
        ("index name", "{i} {name}"),
        ("Index Region name", "{i} {name}"),
        ("ROI name", "{i} {name}"),
        ("", "{i} {name} 12{i} 5 25 0"),
        ("", "{i:<3} {name:40} 12{i} 5 25 0"),
        ("", "{name}\n{i} 120 18 13{i} 255"),
        ("", '{i} 255 {i} 0 1 1 1 "{name}"'),
        ("", "{x} {y} {z} 1 1.5 {name}"),
        ("", "{x}\t{y}\t{z}\t1\t1.5\t{name}"),
        ("", "{name} {x} {y} {z}"),
        ("", "{i} {name} {x} {y} {z}"),
        ("name x y z", "{name} {x} {y} {z}"),
        ("Region name x y z", "{name} {x} {y} {z}"),
        ("x y z name", "{x} {y} {z} {name}"),
        ("", "{name}\t{net}"),
        ("name\tnetwork", "{name}\t{net}"),
        ("name;network", "{name};{net}"),
        ("Region name,network", '"{name}",{net}'),
        ("name network", '"{name}" {net}'),
        ("Region name     network", "{name:40}{net}"),
    ],
)
def test_label_files_of_text(tmp_path, header, template, names):
    layout = layout_from(tmp_path, label_file(tmp_path, header, template, names))
    assert layout.nodes == names
    assert layout.networks == (NETWORKS if "{net}" in template else None)
    assert np.array_equal(layout.coordinates, PLACES if "{x}" in template else None)


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("name network", "{i} {name} {net}"),
        ("network name", "{net} {name}"),
        ("region system", "{name} {net}"),
        ("", "{i} {name} {net}"),
        ("", "{name}, {net}"),
    ],
)
def test_single_words_are_still_columns(tmp_path, header, template):
    names = ["Insula", "Cuneus", "Putamen", "Pons"]
    layout = layout_from(tmp_path, label_file(tmp_path, header, template, names))
    assert (layout.nodes, layout.networks) == (names, NETWORKS)


def test_numbers_between_two_columns_of_words_part_them(tmp_path):
    names = LISTS["networks"]
    path = label_file(tmp_path, "name x y z network", "{name} {x} {y} {z} {net}", names)
    layout = layout_from(tmp_path, path)
    assert (layout.nodes, layout.networks) == (names, NETWORKS)


@every_list
def test_two_columns_of_words_that_only_a_space_parts_are_refused(tmp_path, names):
    with pytest.raises(ValueError, match="tabs or commas"):
        layout_from(tmp_path, label_file(tmp_path, "name network", "{name} {net}", names))


@every_list
def test_label_files_of_other_formats(tmp_path, names):
    frame = pd.DataFrame({"Region name": names})
    frame.to_excel(tmp_path / "n.xlsx", index=False)
    frame.to_csv(tmp_path / "n.csv", index=False)
    frame.to_parquet(tmp_path / "n.parquet")
    np.save(tmp_path / "n.npy", names)
    scipy.io.savemat(tmp_path / "n.mat", {"names": names})
    for suffix in ("xlsx", "csv", "parquet", "npy", "mat"):
        assert layout_from(tmp_path, tmp_path / f"n.{suffix}").nodes == names


def spaced(*rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def matrix(names):
    return pd.DataFrame(MATRIX, names, names)


def series(names):
    return pd.DataFrame(SERIES, columns=names)


def edge_list(names):
    nodes = np.array(names)
    ends = {"source": nodes[FIRST], "target": nodes[SECOND]}
    return pd.DataFrame(ends | {"weight": MATRIX[FIRST, SECOND]})


CLEAR_FORMS = {
    "matrix with commas": lambda n: matrix(n).to_csv(),
    "matrix with quotes": lambda n: matrix(n).to_csv(sep=" "),
    "matrix as printed": lambda n: matrix(n).to_string(),
    "matrix with spaces": lambda n: spaced(n, *matrix(n).reset_index().to_numpy()),
    "matrix without header": lambda n: spaced(*matrix(n).reset_index().to_numpy()),
    "series with tabs": lambda n: series(n).to_csv(sep="\t", index=False),
    "series with quotes": lambda n: series(n).to_csv(sep=" ", index=False),
    "series as printed": lambda n: series(n).to_string(index=False),
    "series as printed with index": lambda n: series(n).to_string(),
    "series with tabs in the header": lambda n: "\t".join(n) + "\n" + spaced(*SERIES),
    "series with a comment": lambda n: "# " + "\t".join(n) + "\n" + spaced(*SERIES),
    "series in rows": lambda n: spaced(*series(n).T.reset_index().to_numpy()),
    "list with commas": lambda n: edge_list(n).to_csv(index=False),
    "list with quotes": lambda n: edge_list(n).to_csv(sep=" ", index=False, header=False),
}
# Nothing but the names themselves shows where they end.
DOUBTFUL_FORMS = {
    "matrix": lambda n: spaced(n, *MATRIX),
    "series": lambda n: spaced(n, *SERIES),
    "list": lambda n: spaced(*edge_list(n).to_numpy()),
    "list as printed": lambda n: edge_list(n).to_string(index=False),
}


def require_read_rightly(folder, form, names):
    is_series = form.startswith("series")
    found = read_connectomes(folder, timeseries=is_series, nodes=4)
    assert found.layout.nodes == names
    edges = np.tanh(found.edges) if is_series else found.edges
    np.testing.assert_allclose(edges[0], MATRIX[FIRST, SECOND], atol=1e-5)


@every_list
@pytest.mark.parametrize("form", CLEAR_FORMS)
def test_subjects_files(tmp_path, form, names):
    (tmp_path / "sub-1.txt").write_text(CLEAR_FORMS[form](names))
    require_read_rightly(tmp_path, form, names)


@pytest.mark.parametrize("form", DOUBTFUL_FORMS)
def test_doubtful_files_are_read_rightly_or_refused_for_their_spaces(tmp_path, form):
    refusals = []
    for names in LISTS.values():
        (tmp_path / "sub-1.txt").write_text(DOUBTFUL_FORMS[form](names))
        try:
            require_read_rightly(tmp_path, form, names)
        except ValueError as error:
            refusals.append(str(error))
    assert 0 < len(refusals) < len(LISTS)
    assert [each for each in refusals if "put each name in double quotes" not in each] == []


@pytest.mark.parametrize("values", [SERIES.T, np.round(500 + 9 * SERIES.T).astype(int)])
def test_a_short_line_does_not_turn_numbers_into_names(tmp_path, values):
    rows = [[name, *row] for name, row in zip("abcd", values, strict=True)]
    (tmp_path / "sub-1.txt").write_text(spaced(*rows[:-1], rows[-1][:-1]))
    with pytest.raises(ValueError, match="line 4: 30 cells"):
        read_connectomes(tmp_path, timeseries=True, nodes=4)
