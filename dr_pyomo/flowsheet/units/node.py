from dr_pyomo.flowsheet.unit import Unit


class Node(Unit):
    """A balance envelope: what enters leaves, in total, by component and as enthalpy. It assumes nothing else."""

    def build(self) -> None:
        self.add_component_balances()
        self.add_energy_balance()
