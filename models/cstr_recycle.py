"""A cooled CSTR that turns A into B, with part of its product recycled through a cooler."""

import dr_pyomo as dr


def build() -> dr.Flowsheet:
    plant = dr.Flowsheet(
        components=["A", "B"],
        molar_mass={"A": 58.0, "B": 58.0},
        heat_capacity={"A": 2.3, "B": 2.1},
        stream_heat_capacity={"water_in": 4.18, "water_out": 4.18},
        uom={"flow": "kg/s", "temperature": "degC"},
    )
    plant.mixer = dr.Mixer(inlets=["feed", "recycle"], outlet="charge")
    plant.reactor = dr.CSTR(
        inlet="charge",
        outlet="effluent",
        reactions={"isomerisation": {"A": -1, "B": 1}},
        volume=8.0,
        density=800.0,
        pre_exponential=2.0e4,
        activation_energy=48_000.0,
        heat_of_reaction=-28_000.0,
        activity=None,
    )
    plant.cooler = dr.HeatExchanger(
        hot_inlet="effluent", hot_outlet="cooled", cold_inlet="water_in", cold_outlet="water_out"
    )
    plant.splitter = dr.Splitter(inlet="cooled", outlets=["product", "recycle"])
    # The water holds neither component. Any composition will do, as it has a heat capacity of its own.
    for stream in (plant.water_in, plant.water_out):
        stream.fraction["A"].fix(0.0)
        stream.fraction["B"].fix(1.0)
    return plant
