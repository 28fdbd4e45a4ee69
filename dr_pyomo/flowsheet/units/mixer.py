from collections.abc import Sequence

from dr_pyomo.flowsheet.units.node import Node


class Mixer(Node):
    """Joins streams with no loss of heat. Their pressures are not tied."""

    def __init__(self, inlets: Sequence[str], outlet: str) -> None:
        super().__init__(inlets=inlets, outlets=[outlet])
