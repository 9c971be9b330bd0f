"""Tanner graphs, their overhead and the search, against plain enumeration and Plank's figures."""

import itertools
from fractions import Fraction

import pytest

from p2pfountain.codes.small import TannerGraph, best, frontier
from p2pfountain.codes.small.found import GRAPHS
from p2pfountain.codes.small.search import climb, exhaust
from p2pfountain.errors import InputError

# From Plank's tables 1 to 4: for n and m, the overhead at each number of edges.
PUBLISHED = {
    (2, 2): {4: 2.3333, 5: 2.1667},
    (10, 2): {12: 10.4545, 13: 10.3788, 14: 10.3182, 15: 10.2879, 16: 10.2727},
    (4, 3): {7: 4.8952, 8: 4.6857, 9: 4.4952, 10: 4.3619, 12: 4.2857},
    (14, 3): {17: 15.0294, 19: 14.8676, 20: 14.7912, 27: 14.5529},
    (2, 4): {8: 2.5, 9: 2.2},
    (5, 4): {9: 6.4524, 14: 5.4881, 15: 5.4603, 16: 5.4603},
    (2, 5): {10: 2.6, 11: 2.2667},
    (3, 5): {10: 4.2143, 11: 3.8536, 12: 3.5143, 13: 3.4286, 14: 3.3464},
}


def curve(graphs):
    return [(graph.edges, graph.overhead) for graph in graphs]


@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("shape", PUBLISHED)
def test_the_published_overheads_are_reached(shape, search):
    for edges, overhead in PUBLISHED[shape].items():
        graph, proved = best(*shape, edges, search=search)
        assert (graph.data_blocks, graph.checks) == shape and graph.edges <= edges
        assert round(float(graph.overhead), 4) == overhead
        assert proved == (not search or shape[1] < 5)
    assert best(*shape, search=search).graph == graph


@pytest.mark.parametrize("text", ["(0)(0)", "(0)(1)(1)(0,1)", "(0)(1)(2)(0,3)(1,3)(2,3)"])
def test_overhead_is_the_mean_over_every_order(text):
    graph = TannerGraph.parse(text)
    orders = list(itertools.permutations(range(len(graph.nodes))))
    needed = (next(count for count in itertools.count() if not graph.missing(o[:count])) for o in orders)
    assert graph.overhead == Fraction(sum(needed), len(orders))


@pytest.mark.parametrize(("data_blocks", "checks"), [(1, 1), (5, 1), (1, 3), (6, 2), (2, 3), (5, 3), (1, 4)])
def test_the_search_agrees_with_trying_graphs_one_by_one(data_blocks, checks):
    graphs = []
    for nodes in itertools.combinations_with_replacement(range(1, 2**checks), data_blocks + checks):
        try:
            graphs += [TannerGraph(nodes)] if nodes[-1].bit_length() == checks else []
        except InputError:
            continue
    falling = []
    for edges, overhead in sorted(curve(graphs)):
        if not falling or overhead < falling[-1][1]:
            falling.append((edges, overhead))
    assert curve(exhaust(data_blocks, checks)) == falling == curve(climb(data_blocks, checks))


def test_the_catalogue_agrees_with_the_search():
    for shape in sorted({tuple(map(int, line.split()[:2])) for line in GRAPHS.strip().splitlines()}):
        graphs, proofs = zip(*frontier(*shape), strict=True)
        assert {(graph.data_blocks, graph.checks) for graph in graphs} == {shape}
        assert set(proofs) == {shape[0] <= {4: 12, 5: 3}.get(shape[1], 14)}
        if shape[1] < 5 or shape[0] < 6:
            assert curve(graphs) == curve((exhaust if shape[1] < 4 else climb)(*shape))


def test_beyond_the_catalogue_only_a_full_search_proves():
    assert best(20, 3).proved
    graph, proved = best(20, 4, 30)
    assert not proved and (graph.data_blocks, graph.checks, graph.edges) == (20, 4, 30)


@pytest.mark.parametrize("text", ["{(0)(1)(1)(0,1)}", " { (0) (1)\n(1) ( 1, 0 ) }\r\n"])
def test_braces_spaces_and_the_order_of_checks_do_not_matter(text):
    assert str(TannerGraph.parse(text)) == "(0)(1)(1)(0,1)"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "2 to 256 nodes"),
        ("(0)" * 257, "2 to 256 nodes"),
        ("(0)(0", "cannot read node 1"),
        ("{(0)(0)", "cannot read node 0"),
        ("(0)(0)()", "cannot read node 2"),
        ("(0)(-1)", "cannot read node 1"),
        ("(0,0)(0)", "twice"),
        ("(0)(999999999)", "names check 999999999"),
        ("(0)(0)(2)(2)", "check 1 of the graph"),
        ("(0)(0)(1)", "check 1 of the graph"),
        ("(0,1)(0,1)(0,1)", "not systematic"),
        ("".join(f"({check})" * 2 for check in range(40)), "too large"),
    ],
)
def test_a_bad_graph_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        float(TannerGraph.parse(text).overhead)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 2), "data blocks is 0"),
        ((2, 0), "coding blocks is 0"),
        ((10, 3, 12), "Allow 13"),
        ((2, 4, 7), "Allow 8"),
        ((25, 5), "too large"),
        ((30, 12), "too large"),
    ],
)
def test_an_impossible_search_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        best(*arguments)
