from testbed.bench.bench import Bench
from testbed.bench.settings import Settings
from testbed.bench.topology import Topology


def test_the_decoded_sample_is_the_first_ues_across_lists_and_pools():
    nodes = {"cell": "emulated-cell", "sip": "sip-core", "server": "mcptt-server"}
    ues = [
        {"name": "chief7", "address": "10.44.0.2"},
        {"name": "car1", "count": 2, "subnet": "10.45.0.0/24"},
        {"name": "foot", "count": 20, "subnet": "10.46.0.0/24"},
    ]
    described = {
        "format": 1,
        "nodes": {name: {"driver": nodes[name], "address": f"192.0.2.{n}"} for n, name in enumerate(nodes, 1)},
        "ues": [ue | {"driver": "mcptt-client"} for ue in ues],
    }
    bench = Bench(Topology.model_validate(described))
    bench.configure(Settings(listeners=15, decoded_listeners=3))
    assert [tap for ue in bench.with_role("ue") for tap in ue.taps()] == ["chief7", "car11", "car12", "foot1"]
