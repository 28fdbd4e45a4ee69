"""Each unit's own physics against a closed form, and its errors."""

import math

import pytest

import dr_pyomo as dr


def measured(plant, readings, sigma="0.1%"):
    result = dr.reconcile(plant, [dr.Sensor(name, name, sigma) for name in readings], readings, "wls")
    return result.variables


def exchanger(cold_outlet, **options):
    plant = dr.Flowsheet(heat_capacity=2.0, uom={"temperature": "degC"})
    plant.hx = dr.HeatExchanger("h1", "h2", "c1", "c2", **options)
    temperatures = {"h1": 100, "h2": 60, "c1": 20, "c2": cold_outlet}
    return measured(plant, {"h1.flow": 5, **{f"{s}.temperature": t for s, t in temperatures.items()}})


@pytest.mark.parametrize(("counter_current", "ends"), [(True, (50, 40)), (False, (80, 10))])
def test_ua_is_duty_over_the_log_mean(counter_current, ends):
    log_mean = (ends[0] - ends[1]) / math.log(ends[0] / ends[1])
    assert exchanger(50, counter_current=counter_current).value["hx.ua"] == pytest.approx(400 / log_mean)


@pytest.mark.parametrize("offset", [0, 1e-9, 1e-4, 0.79, 0.81])
def test_ua_and_its_sigma_are_smooth_at_equal_end_differences(offset):
    ua, nearby = exchanger(60 + offset).loc["hx.ua"], exchanger(61).loc["hx.ua"]
    assert ua.value == pytest.approx(400 / (offset / -math.log1p(-offset / 40) if offset else 40), rel=1e-9)
    assert ua.sigma == pytest.approx(nearby.sigma, rel=0.05)


def test_first_order_cstr_has_the_textbook_conversion_and_cooling():
    plant = dr.Flowsheet(["A", "B"], "mole", heat_capacity=100.0)
    plant.cstr = dr.CSTR(
        "feed", "product", {"r": {"A": -1, "B": 1}}, volume=2, density=10, pre_exponential=1e6,
        activation_energy=45_000, heat_of_reaction=-20_000, coolant_temperature=300,
    )  # fmt: skip
    values = measured(
        plant, {"feed.flow": 4, "feed.fraction[A]": 0.9, "feed.temperature": 320, "product.temperature": 350}
    ).value
    damkohler = 1e6 * math.exp(-45_000 / 8.314462618 / 350) * 2 * 10 / 4
    assert values["product.fraction[A]"] == pytest.approx(0.9 / (1 + damkohler))
    released = 20_000 * 4 * 0.9 * damkohler / (1 + damkohler)
    assert values["cstr.ua"] == pytest.approx((released - 4 * 100 * 30) / 50)


def test_compressor_efficiency_uses_absolute_pressures_and_temperatures():
    plant = dr.Flowsheet(heat_capacity=1.0, pressure=True, uom={"temperature": "degC", "pressure": "barg"})
    plant.k = dr.Compressor("a", "b")
    values = measured(plant, {"a.flow": 2, "a.pressure": 1, "b.pressure": 5, "a.temperature": 20, "b.temperature": 160})
    ideal_rise = 293.15 * ((6.01325 / 2.01325) ** (0.4 / 1.4) - 1)
    assert values.value[["k.efficiency", "k.power"]].tolist() == pytest.approx([ideal_rise / 140, 280])


def test_a_gauged_tank_gives_the_unmetered_outflow():
    plant = dr.Flowsheet()
    plant.tank = dr.Tank(["a"], ["b"], period=4, gauged=True)
    outflow = measured(plant, {"a.flow": 10, "tank.opening_inventory": 50, "tank.closing_inventory": 62}, 1.0)
    assert outflow.loc["b.flow", ["value", "sigma"]].tolist() == pytest.approx([7, math.sqrt(1 + 2 / 16)])


def test_fixed_splits():
    plant = dr.Flowsheet(["A", "B"])
    plant.tee = dr.Splitter("a", ["b", "c"], split={"b": 0.25})
    plant.drum = dr.Separator("c", ["top", "bottom"], split={"A": 0.9, "B": 0.2})
    values = measured(plant, {"a.flow": 100, "a.fraction[A]": 0.4}).value
    assert values[["b.flow", "top.flow", "top.fraction[A]"]].tolist() == pytest.approx([25, 36, 0.75])


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        (lambda: dr.Node(["x"], ["b"]), 'units.second: the stream "b" is already fed by "first"'),
        (lambda: dr.Node(["a"], ["x"]), 'already feeds "first"'),
        (lambda: dr.Node("ab", ["x"]), "must be a list of names"),
        (lambda: dr.Heater("b", "x", duty=5), "duty has no effect"),
        (lambda: dr.Splitter("b", ["x", "y"], {"x": 0.7, "y": 0.7}), "add up to 1.4"),
        (lambda: dr.Reactor("b", "x", {"r": {"CH5": -1, "H2": 1}}), 'Did you mean "CH4"'),
        (lambda: dr.Reactor("b", "x", {"r": {"CH4": -1, "H2": 2}}), "molar_mass"),
    ],
)
def test_a_refused_unit_leaves_the_plant_as_it_was(unit, message):
    plant = dr.Flowsheet(["H2", "CH4"])
    plant.first = dr.Node(["a"], ["b"])
    before = list(plant.component_map())
    with pytest.raises(dr.InputError, match=message):
        plant.second = unit()
    assert list(plant.component_map()) == before
