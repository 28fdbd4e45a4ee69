from typing import Unpack

from dr_pyomo.flowsheet.unit import Unit, UnitOptions


class Valve(Unit):
    """Lowers the pressure at constant enthalpy, which for an ideal fluid is constant temperature."""

    def __init__(
        self, inlet: str, outlet: str, pressure_drop: float | None = None, **options: Unpack[UnitOptions]
    ) -> None:
        super().__init__(inlets=[inlet], outlets=[outlet], **options)
        self._pressure_drop = pressure_drop

    def build(self) -> None:
        (inlet,), (outlet,) = self.inlets, self.outlets
        self.add_passage(inlet, outlet)
        self.add_same_temperature(inlet, [outlet])
        self.add_pressure_drop(inlet, outlet, self._pressure_drop)
