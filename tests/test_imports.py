"""No modules import each other in a circle, even for types.

`lint-imports` checks that among siblings. This also covers a package's `__init__` and the modules beneath it.
"""

from graphlib import TopologicalSorter

import grimp


def test_the_modules_can_be_put_in_an_order():
    graph = grimp.build_graph("p2pfountain", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("p2pfountain.wire.session") < order.index("p2pfountain.swarm.share")
