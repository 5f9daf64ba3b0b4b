"""Edges that carry their nodes' names: as columns, as lists, and as values to draw."""

import itertools

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu import DataWarning
from pcovr_gpu.estimators.checks import edges_in_names
from pcovr_gpu.io import EdgeLayout, load_dataset, read_connectomes
from tests.io.connectomes.test_assembly import EDGES, NODES, SERIES, STACK, UPPER, labelled
from tests.support import assert_close

R_ORDER = list(zip(*np.tril_indices(6, -1)[::-1], strict=True))
SCHAEFER = [f"7Networks_{side}H_Vis_{k}" for side in "LR" for k in (1, 2, 10)]


@pytest.mark.parametrize(
    ("nodes", "template"),
    [
        (SCHAEFER, "{}_{}"),
        (SCHAEFER, "X{}.{}"),
        (NODES, "fc_{}_to_{}_z"),
        (NODES, "('{}', '{}')"),
        (list("123456"), "edge_{}_{}"),
        (list("123456"), "X{}.{}"),
        ([f"Left-{name} (1)" for name in NODES], "{}-{}"),
    ],
)
@pytest.mark.parametrize("is_lower", [False, True])
def test_names_are_split_into_their_nodes(nodes, template, is_lower):
    pairs = [pair[::-1] if is_lower else pair for pair in R_ORDER]
    found = edges_in_names([template.format(nodes[i], nodes[j]) for i, j in pairs])
    assert found.nodes == nodes
    assert list(zip(found.first, found.second, strict=True)) == pairs


@pytest.mark.parametrize("template", ["item_{}", "q{}", "rest edge {} z", "lh_area{}_thickness"])
@pytest.mark.parametrize("count", [3, 6, 15])
def test_other_columns_are_no_edges(template, count):
    assert edges_in_names([template.format(k) for k in range(count)], are_edges=True) is None


@pytest.fixture
def columns(tmp_path):
    def load(pairs, **options):
        table = pd.DataFrame({f"{NODES[i]}.{NODES[j]}": STACK[:, i, j] for i, j in pairs})
        table.assign(y=[1.5, 2, 4, 3]).to_csv(tmp_path / "t.csv", index=False)
        return load_dataset(None, tmp_path / "t.csv", targets="y", **options)

    return load


@pytest.mark.parametrize("options", [{"nodes": 6}, {"node_labels": NODES[::-1]}, {}])
def test_columns_in_r_s_order_keep_their_nodes(columns, options):
    data = columns(R_ORDER, **options)
    assert data.features[2] == ("a -- d" if options else "b.c")
    assert_close(np.nan_to_num(data.layouts[0].to_matrix(data.X), nan=1), STACK, 1e-14)


def test_columns_may_lack_edges_or_hold_the_whole_matrix(columns):
    some = columns([(4, 0), (1, 2), (2, 4)], node_labels=NODES)
    for name, values in zip(some.features, some.X.T, strict=True):
        assert_close(values, STACK[:, NODES.index(name[0]), NODES.index(name[-1])], 1e-14)
    assert_close(columns(itertools.product(range(6), repeat=2), nodes=6).X, EDGES, 1e-14)
    with pytest.raises(ValueError, match=r"join 6 nodes, .* but 5 were expected"):
        columns(R_ORDER, nodes=5)


def test_an_assumed_order_names_the_programs_and_is_checked(tmp_path):
    networks = np.arange(30) // 10
    matrices = np.equal.outer(networks, networks) + np.random.default_rng(0).normal(
        size=(9, 30, 30)
    )
    np.save(tmp_path / "a.npy", matrices[:, *np.tril_indices(30, -1)])
    with pytest.warns(DataWarning, match="only in the other order"):
        note = read_connectomes(tmp_path / "a.npy").notes[0]
    assert note.endswith("R's upper.tri and MATLAB's triu, pass --edge-order nilearn.")
    read_connectomes(tmp_path / "a.npy", edge_order="nilearn", nodes=30)


def test_files_with_names_are_aligned_even_if_the_first_has_none(tmp_path):
    np.savetxt(tmp_path / "1.csv", STACK[0], delimiter=",")
    labelled(STACK[1]).to_csv(tmp_path / "2.csv")
    labelled(STACK[2]).iloc[::-1, ::-1].rename(columns=str.upper).to_csv(tmp_path / "3.csv")
    with pytest.warns(DataWarning, match=r"1\.csv does not"):
        found = read_connectomes(tmp_path)
    assert_close(found.edges, EDGES[:3], 1e-14)
    assert found.layout.nodes == NODES


COUNTS = np.round(100 * np.maximum(EDGES, 0)) + 7 * (np.arange(15) == 14)
COUNTS[0, :5] = 0  # this subject has no edge at the first node
LISTS = {
    "a.edgelist": ("", "{i} {j} {w}"),
    "b.edgelist": ("", "{i} {j} {{'weight': {w}}}"),
    "c.edges": ("", "{j}\t{i}\t{w}\n{i}\t{j}\t{w}"),
    "d.ssv": ("", "{i} {j} {w:.0f}"),
    "e.csv": ("source,target,length,weight\n", "{i},{j},3.5,{w}"),
    "g.csv": ("weight,from,to\n", "{w},{i}.0,{j}.0"),
    "f.txt": ("# tractography\n", "{i};{j};{w:.0f}"),
}


def write_lists(folder, name):
    header, template = LISTS[name]
    for k, counts in enumerate(COUNTS):
        rows = [template.format(i=i, j=j, w=w) for i, j, w in zip(*UPPER, counts, strict=True) if w]
        (folder / f"sub-{k}_{name}").write_text(header + "\n".join(rows))


@pytest.mark.parametrize("name", LISTS)
def test_edge_lists(tmp_path, name):
    write_lists(tmp_path, name)
    found = read_connectomes(tmp_path)
    assert np.array_equal(found.edges, COUNTS)
    assert found.layout.nodes == list("012345")
    assert read_connectomes(tmp_path, node_labels=NODES).layout.nodes == NODES
    assert read_connectomes(tmp_path, nodes=8).edges.shape == (4, 28)
    with pytest.raises(ValueError, match="is an edge list"):
        read_connectomes(tmp_path, timeseries=True)


def test_doubtful_edge_lists_are_refused(tmp_path):
    path = tmp_path / "a.edgelist"
    path.write_text("1 2 5\n1 3 6\n1 2 7\n")
    with pytest.raises(ValueError, match="from 1 to 2 2 times"):
        read_connectomes(tmp_path)
    path.write_text("1 2 5\n2 1 7\n1 3 6\n")
    with pytest.raises(ValueError, match="not symmetric"):
        read_connectomes(tmp_path)
    assert read_connectomes(tmp_path, asymmetric="average").edges.tolist() == [[6, 3, 0]]


@pytest.mark.parametrize("values", [STACK[0, :5], STACK[0, 0, :4], np.tile([1, 2, 0.5], (9, 1))])
def test_time_series_are_not_advised_for_what_is_none(tmp_path, values):
    np.savetxt(tmp_path / "a.txt", values)
    with pytest.raises(ValueError, match="not a square") as refusal:
        read_connectomes(tmp_path)
    assert "--timeseries" not in str(refusal.value)


def test_files_that_are_passed_over_are_named_by_their_suffix(tmp_path):
    for k in range(3):
        (tmp_path / f"{k}.graphml").write_text("<graphml/>")
    with pytest.raises(FileNotFoundError, match=r"3 \.graphml"):
        read_connectomes(tmp_path)
    np.savetxt(tmp_path / "mean.txt", STACK[0])
    with pytest.warns(DataWarning, match=r"not 3 \.graphml"):
        read_connectomes(tmp_path)


@pytest.mark.parametrize(("step", "index"), [(0, False), (1, False), (1, True)])
def test_time_series_with_a_counted_header(tmp_path, step, index):
    series = [each[: 40 - step * k] for k, each in enumerate(SERIES)]
    for k, each in enumerate(series):
        pd.DataFrame(each).to_csv(tmp_path / f"{k}.tsv", sep="\t", index=index)
    expected = np.arctanh([np.corrcoef(each.T)[UPPER] for each in series])
    assert_close(read_connectomes(tmp_path, timeseries=True).edges, expected)


LAYOUT = EdgeLayout.of(NODES)
VALUES = pd.Series(EDGES[0], LAYOUT.names)


@pytest.mark.parametrize(
    "rename",
    [str, lambda n: f"{n[-1].upper()}.{n[0]}", lambda n: f"x2: {n}", lambda n: (n[0], n[-1])],
)
def test_values_are_joined_to_a_layout_by_name(rename):
    given = VALUES.sort_values()
    given.index = pd.Index(list(map(rename, given.index)))
    np.testing.assert_array_equal(LAYOUT.to_matrix(given), LAYOUT.to_matrix(EDGES[0]))


def test_values_that_do_not_fit_a_layout():
    assert np.sum(~np.isnan(LAYOUT.to_matrix(VALUES.nlargest(2)))) == 4
    with pytest.raises(ValueError, match="'a -- z' is of no edge"):
        LAYOUT.to_matrix(VALUES.rename({"a -- b": "a -- z"}))
    with pytest.warns(DataWarning, match="if they were sorted"):
        LAYOUT.to_matrix(pd.Series(EDGES[0]).sort_values())
    with pytest.raises(ValueError, match="order must be one of"):
        EdgeLayout.of(NODES, order="upper")


def test_a_layout_joins_what_it_is_given():
    atlas = pd.DataFrame({"name": NODES, "net": list("ppqqrr"), "z": 0, "y": 1, "x": range(6)})
    named, shuffled = atlas.set_index("name")[::-1], atlas[::-1]
    for table in (atlas, named, shuffled):
        layout = EdgeLayout.of(atlas["name"], table["net"], coordinates=table[["z", "y", "x"]])
        assert layout.networks == list("ppqqrr")
        assert layout.coordinates.tolist() == [[k, 1, 0] for k in range(6)]
    assert_close(LAYOUT.triangles(labelled(STACK[0]).iloc[::-1])[0], EDGES[0])


def test_a_table_without_names_cannot_follow_named_edges(columns):
    with pytest.warns(DataWarning, match="in no sure order"):
        columns(R_ORDER, node_labels={"network": list("ppqqrr")})


@pytest.mark.parametrize("prefix", ["ROI_", "node", "Region "])
def test_numbered_regions_are_not_the_ends_of_edges(tmp_path, prefix):
    names = [f"{prefix}{k + 1}" for k in range(6)]
    pd.DataFrame(STACK[0], names, names).to_csv(tmp_path / "a.csv")
    assert_close(read_connectomes(tmp_path).edges, EDGES[:1], 1e-14)
    pd.DataFrame(SERIES[0], columns=names).to_csv(tmp_path / "a.csv", index=False)
    assert_close(read_connectomes(tmp_path, timeseries=True).edges, np.arctanh(EDGES[:1]))


def test_numbered_columns_that_were_sorted_as_text(tmp_path):
    table = pd.DataFrame(EDGES, columns=[f"V{k + 1}" for k in range(15)])
    table.sort_index(axis=1).to_csv(tmp_path / "a.csv", index=False)
    assert_close(read_connectomes(tmp_path / "a.csv").edges, EDGES, 1e-14)


def test_lists_that_count_from_0_and_from_1(tmp_path):
    for base in (0, 1):
        np.savetxt(tmp_path / f"{base}.edgelist", np.column_stack([*np.add(UPPER, base), EDGES[0]]))
    with (
        pytest.warns(DataWarning, match="all zeros"),
        pytest.warns(DataWarning, match="0 to 5, and others 1 to 6"),
    ):
        read_connectomes(tmp_path)


def test_masks_and_numbered_nodes_are_joined_too():
    assert LAYOUT.select((VALUES["a -- c"] == VALUES)[::-1]).names == ["a -- c"]
    assert EdgeLayout.of([49, 10], pd.Series({10: "p", 49: "q"})).networks == ["q", "p"]
