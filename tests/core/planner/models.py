"""Regular models whose best plans can be worked out by hand."""

from hetpipe_core.formats.profile import CardProfile, Layer, Profile

MIB = 2**20


def chain(layers=8, weights_mib=1, stored_mib=0, output_bytes=1000, speeds=None, **fields):
    """On a card of speed 1, each layer takes 10 ms forward and 20 ms backward for each sample."""
    speeds = speeds or {"fast": 1, "slow": 0.25}
    sizes = {"parameter_bytes": weights_mib * MIB, "stored_bytes": stored_mib * MIB, "output_bytes": output_bytes}
    return Profile(
        model="chain",
        layers=[Layer(name=f"block{index}", **sizes) for index in range(layers)],
        seconds={name: {1: [(0.01 / speed, 0.02 / speed)] * layers} for name, speed in speeds.items()},
        cards={name: CardProfile(optimizer_seconds=0) for name in speeds},
        **fields,
    )


def with_layer(profile, index, **changes):
    layers = list(profile.layers)
    layers[index] = layers[index].model_copy(update=changes)
    return profile.model_copy(update={"layers": layers})


def with_hosts(inventory, **changes):
    return inventory.model_copy(update={"hosts": [host.model_copy(update=changes) for host in inventory.hosts]})


def nodes_of(plan):
    """Each worker as the last digits of its stages' nodes."""
    return sorted("".join(stage.node[-1] for stage in worker.stages) for worker in plan.workers)
