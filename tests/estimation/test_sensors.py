import math

import pytest

import dr_pyomo as dr
from tests.small_plants import meters, plain_model, tee


@pytest.mark.parametrize(
    ("options", "sigma"),
    [
        ({"sigma": 2.0}, 2),
        ({"sigma": "2%"}, 1),
        ({"sigma": "2%", "min_sigma": 3.0}, 3),
        ({"half_width_95": 3.92}, 2),
        ({"half_width_95": "3.92%"}, 1),
        ({"sigma": 2.0, "weight": 4.0}, 1),
    ],
)
def test_ways_to_state_an_uncertainty(options, sigma):
    result = dr.reconcile(plain_model("x"), [dr.Sensor("X", "x", **options)], {"X": 50})
    assert result.estimate("x") == pytest.approx((50, sigma))


@pytest.mark.parametrize("rho", [0.0, 0.3, -0.6])
def test_two_correlated_sensors_on_one_variable(rho):
    sensors = [dr.Sensor("a", "x", 1.0), dr.Sensor("b", "x", 2.0)]
    result = dr.reconcile(plain_model("x"), sensors, {"a": 10, "b": 12}, correlations=[("a", "b", rho)])
    gap_variance = 5 - 4 * rho
    expected = 10 + 2 * (1 - 2 * rho) / gap_variance, math.sqrt(4 * (1 - rho**2) / gap_variance)
    assert result.estimate("x") == pytest.approx(expected)
    assert result.sensors.test.tolist() == pytest.approx([2 / math.sqrt(gap_variance)] * 2)


def test_a_sensor_on_an_expression_as_text_or_pyomo():
    plant = tee()
    for expression in ("B.flow / A.flow", plant.B.flow / plant.A.flow):
        result = dr.reconcile(plant, [*meters("A"), dr.Sensor("R", expression, 0.01)], {"A": 100, "R": 0.3})
        assert result.estimate("B.flow") == pytest.approx((30, math.hypot(1, 0.3)))


@pytest.mark.parametrize(
    ("variable", "uom", "reading", "value", "sigma"),
    [
        ("A.flow", "t/h", 3.6, 1.0, 1 / 3.6),
        ("A.temperature", "degC", 25, 298.15, 1),
        ("A.temperature", "degF", 212, 373.15, 5 / 9),
        ("A.pressure", "barg", 2, 301.325, 100),
        ("A.fraction[H2]", "%", 40, 0.4, 0.01),
    ],
)
def test_readings_convert_as_values_and_sigmas_as_differences(variable, uom, reading, value, sigma):
    units = {"flow": "kg/s", "temperature": "K", "pressure": "kPa"}
    plant = tee(components=["H2", "N2"], heat_capacity=1.0, pressure=True, uom=units)
    result = dr.reconcile(plant, [dr.Sensor("S", variable, 1.0, uom=uom)], {"S": reading})
    assert result.estimate(variable) == pytest.approx((value, sigma))
    assert result.sensors.loc["S", ["reconciled", "reconciled_sigma"]].tolist() == pytest.approx([reading, 1])


def test_normal_volume_is_moles():
    plant = tee(components=["H2"], basis="mole", uom={"flow": "kmol/h"})
    result = dr.reconcile(plant, meters("A", uom="Nm3/h"), {"A": 2241.397})
    assert result.variables.value["A.flow"] == pytest.approx(100)


def test_a_temperature_difference_takes_no_offset():
    plant = dr.Flowsheet(heat_capacity=1.0)
    plant.heater = dr.Heater("A", "B")
    sensors = [dr.Sensor("T", "A.temperature", 1, uom="degC")]
    sensors.append(dr.Sensor("dT", "B.temperature - A.temperature", 1, uom="degC"))
    assert dr.reconcile(plant, sensors, {"T": 20, "dT": 15}).variables.value["B.temperature"] == pytest.approx(308.15)


def test_a_reading_out_of_range_is_set_aside():
    result = dr.reconcile(tee(), meters("ABC", range=[0, 50]), {"A": 999, "B": 6, "C": 4})
    assert result.sensors.loc["A", ["status", "reconciled"]].tolist() == ["screened", pytest.approx(10)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "A.flw"}, 'sensors.S: the model has no variable "A.flw". Did you mean "A.flow"'),
        ({"sigma": -1.0}, "sensors.S: sigma is -1.0, but it must be positive"),
        ({"sigma": math.nan}, "finite"),
        ({"sigma": None}, "no uncertainty"),
        ({"uom": "degC"}, "does not fit a flow"),
        ({"uom": "tonz/h"}, "not a known unit"),
        ({"uom": "9**9**9**9"}, "not a known unit"),
        ({"variable": "A.temperature"}, "heat_capacity"),
    ],
)
def test_bad_sensors(options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Reconciler(tee(), [dr.Sensor(**{"tag": "S", "variable": "A.flow", "sigma": 1.0, **options})])


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        ([("A", "B", 0.9), ("B", "C", 0.9), ("A", "C", -0.9)], "A, B and C are impossible together"),
        ([("A", "B", 1.2)], "between -1 and 1"),
        ([("A", "Z", 0.2)], 'no sensor "Z"'),
    ],
)
def test_bad_correlations(correlations, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Reconciler(tee(), meters("ABC"), correlations=correlations)


def test_an_analyser_on_the_other_basis():
    sensors = [dr.Sensor("X", "A.fraction[H2]", 1.0, uom="mol%")]
    plant = tee(components=["H2", "CH4"], molar_mass={"H2": 2, "CH4": 16})
    assert dr.reconcile(plant, sensors, {"X": 50}).estimate("A.fraction[H2]") == pytest.approx((1 / 9, 0.32 / 81))
    with pytest.raises(dr.InputError, match="is a mole fraction.*molar_mass"):
        dr.Reconciler(tee(components=["H2", "CH4"]), sensors)


@pytest.mark.parametrize("units", [("barg", "bar"), ("degC", "K"), ("K", "degC")])
def test_an_offset_is_never_guessed_for_what_may_be_a_difference(units):
    sensors = [dr.Sensor(name, name, 1.0, uom=uom) for name, uom in zip("ad", units, strict=True)]
    with pytest.raises(dr.InputError, match="sensors.d: .*ambiguous"):
        dr.Reconciler(plain_model("a", "d"), sensors)


def test_a_gauge_is_off_by_a_plain_pressure():
    plant = tee(pressure=True, uom={"pressure": "kPa"})
    sensors = [dr.Sensor(tag, "A.pressure", 0.1, uom="barg") for tag in "PQR"]
    assert "R reads 3.00 ± 0.12 bar too high" in dr.reconcile(plant, sensors, {"P": 2, "Q": 2, "R": 5}).summary()


def test_a_thermometer_with_no_unit_among_others_is_noted():
    sensors = [dr.Sensor("T1", "A.temperature", 1.0, uom="degC"), dr.Sensor("T2", "B.temperature", 1.0)]
    (note,) = dr.reconcile(tee(heat_capacity=1.0), sensors, {"T1": 20}).notes
    assert "kelvin" in note and "T2" in note
