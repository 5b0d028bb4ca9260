import geopandas
import libpysal
import networkx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely

import pymc_pcn as pcn

NAMES = list("fbdace")
CELLS = [(0, 0), (1, 0), (2, 0), (1, 1), (2, 2), (5, 5)]  # the last is an island
MAP = geopandas.GeoDataFrame(
    geometry=[shapely.box(x, y, x + 1, y + 1) for x, y in CELLS], index=NAMES
)
W = 1.0 * (abs(np.array(CELLS)[:, None] - CELLS).max(axis=2) == 1)
EDGES = np.argwhere(np.triu(W))
LISTS = {NAMES[i]: [NAMES[j] for j in np.flatnonzero(row)] for i, row in enumerate(W)}


def graph_lines(first=1):
    rows = [np.r_[i + first, row.sum(), np.flatnonzero(row) + first] for i, row in enumerate(W)]
    return ["6", *(" ".join(f"{x:g}" for x in row) for row in rows)]


def gal_lines():
    records = [(f"{name} {len(others)}", " ".join(others)) for name, others in LISTS.items()]
    return ["0 6 map NAME", *(line for record in records for line in record)]


@pytest.fixture
def read(tmp_path):
    def read(content, suffix=".graph"):
        path = tmp_path / f"map{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
        return pcn.adjacency(path)

    return read


@pytest.mark.filterwarnings("ignore:The weights matrix")
@pytest.mark.parametrize(
    "source",
    [
        lambda: MAP,
        lambda: MAP.geometry,
        lambda: LISTS,
        lambda: networkx.Graph(LISTS),
        lambda: libpysal.weights.W(LISTS),
        lambda: libpysal.graph.Graph.build_contiguity(MAP, rook=False).transform("r"),
        lambda: pd.DataFrame(W, NAMES, NAMES),
    ],
)
def test_labelled_sources(source):
    found = pcn.adjacency(source())
    order = found.labels.get_indexer(NAMES)
    np.testing.assert_array_equal(found.toarray()[np.ix_(order, order)], W)


def test_unlabelled_sources():
    for source in (list(MAP.geometry), W, W > 0):
        np.testing.assert_array_equal(pcn.adjacency(source).toarray(), W)
    for edges in (EDGES, EDGES + 1.0, pd.DataFrame(np.r_[EDGES, EDGES[:, ::-1]]), EDGES * 7 + 1001):
        np.testing.assert_array_equal(pcn.adjacency(edges).toarray(), W[:5, :5])
    np.testing.assert_array_equal(pcn.adjacency(np.array(NAMES)[EDGES], areas=NAMES).toarray(), W)
    assert pcn.adjacency([[0, 1], [1, 2]]).shape == (3, 3)


def test_labels_meet_the_models_coordinates():
    order, densities = np.argsort(NAMES), []
    for source in (pcn.adjacency(MAP), W[np.ix_(order, order)]):
        with pm.Model(coords={"area": sorted(NAMES)}) as model:
            pcn.BYM2("b", source, 1.0, 0.5, dims="area")
        values = np.array([1.0, 2, -4, 1, 7, 0])  # the island is "e"
        densities.append(pm.logp(model["b_structured"], values).eval(mode="FAST_COMPILE"))
    assert np.isfinite(densities[0]) and densities[0] == pytest.approx(densities[1])


def test_pymcs_car_takes_it():
    graph = pcn.adjacency(EDGES)
    logps = [
        pm.logp(pm.CAR.dist(np.zeros(5), own, 0.5, 1.0), np.arange(5.0)).eval(mode="FAST_COMPILE")
        for own in (graph, W[:5, :5])
    ]
    assert logps[0] == pytest.approx(logps[1])


@pytest.mark.parametrize(
    "content",
    [
        graph_lines(),
        graph_lines(0),
        ["6", *graph_lines()[:0:-1]],
        " ".join(graph_lines()).split(),
        [" ".join(graph_lines())],
        [f"\t{line.replace(' ', chr(9))} \r\n" for line in graph_lines()],
        "\r".join(graph_lines()).encode("utf-8-sig"),
        ["# from nb2INLA", "6e+00", *graph_lines()[1:]],
    ],
)
def test_ordinary_variants_of_a_graph_file(read, content):
    np.testing.assert_array_equal(read(content).toarray(), W)


def test_gal_files(read):
    for header in ("6", "0 6 map NAME"):
        found = read([header, *gal_lines()[1:]], ".GAL")
        assert list(found.labels) == NAMES and (found.toarray() == W).all()
    assert list(read(["2", "01001 1", "01003", "01003 1", "01001"], ".gal").labels) == [
        "01001",
        "01003",
    ]
    swedish = "2\nÅre 1\nUmeå\nUmeå 1\nÅre"
    assert list(read(swedish.encode(), ".gal").labels) == ["Åre", "Umeå"]
    with pytest.raises(ValueError, match="line 2: it is not saved as UTF-8"):
        read(swedish.encode("latin-1"), ".gal")


@pytest.mark.parametrize(
    ("place", "line", "message"),
    [
        (0, "1000000000", "line 1: it claims 1,000,000,000 areas"),
        (0, "7", "line 1 claims 7 areas, but the file ends after 6"),
        (0, "5", "line 7: line 1 claims 5 areas, but more"),
        (1, "1 3 2 4", "line 2: the count of 3"),
        (2, "2 2 1 3 4", "line 3: the count of 2"),
        (1, "1 2 2 9", "line 2: area 1 lists the unknown area 9"),
        (1, "1 3 2 4 5", "line 2: area 1 lists 5, but area 5, at line 6, omits it"),
        (1, "1 3 2 4 1", "line 2: area 1 lists itself"),
        (6, "5 0", "line 7: area 5 was listed at line 6"),
        (6, "6 x", "line 7: expected the number of neighbours"),
    ],
)
def test_a_fault_is_reported_with_its_line(read, place, line, message):
    lines = graph_lines()
    lines[place] = line
    with pytest.raises(ValueError, match=message):
        read(lines)


@pytest.mark.parametrize(("lines", "suffix"), [(graph_lines(), ".graph"), (gal_lines(), ".gal")])
def test_damage_gives_the_same_graph_or_a_clear_error(read, lines, suffix):
    rng, n_refused = np.random.default_rng(0), 0
    scraps = [
        b"",
        b" ",
        b"\n",
        b"-1",
        b"9" * 5000,
        b"nan",
        b"1e999",
        b"\xff",
        b"\0",
        b"3",
        b"a",
        b".5",
    ]
    for _ in range(1000):
        content = "\n".join(lines).encode()
        for at in rng.integers(len(content), size=rng.integers(1, 3)):
            scrap = scraps[rng.integers(len(scraps))]
            content = content[:at] + scrap + content[at + rng.choice([0, 1, 1, 9]) :]
        try:
            np.testing.assert_array_equal(read(content, suffix).toarray(), W)
        except ValueError as error:
            assert ", line " in str(error) and len(str(error)) < 600
            n_refused += 1
    assert 500 < n_refused < 1000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcn.adjacency({1: [2], 2: []}), "1 lists 2, which does not list it"),
        (lambda: pcn.adjacency(networkx.DiGraph([(1, 2)])), "to_undirected"),
        (lambda: pcn.adjacency(EDGES + 1, areas=range(5)), "name 5, which is not in `areas`"),
        (lambda: pcn.adjacency([[0, 1], [1, 2], [2, np.nan]]), "row 2"),
        (lambda: pcn.adjacency([*MAP.geometry, None]), "no polygon in row 6"),
        (lambda: pcn.adjacency("map.shp"), "geopandas.read_file"),
        (lambda: pcn.adjacency(np.ones((5, 3))), "edges in two columns"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
