"""Units of measure. Every conversion is reduced to a factor and an offset, so no other module meets pint."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from dr_pyomo.errors import InputError, nearest, quoted

_ATMOSPHERE_PA = 101325.0
_LONGEST_UNIT = 60
_GAUGE = {"barg": "bar", "mbarg": "mbar", "psig": "psi", "Pag": "Pa", "kPag": "kPa", "MPag": "MPa"}
_SPELLINGS = {
    "bara": "bar",
    "psia": "psi",
    # Pint would read these as coulomb, farad, and nanometre cubed.
    "C": "degC",
    "F": "degF",
    "nm3": "Nm3",
    "degc": "degC",
    "degf": "degF",
    "kw": "kW",
    "wt%": "%",
    "mol%": "%",
    "vol%": "%",
    "brix": "%",
    "Brix": "%",
    "Bx": "%",
    "tph": "t/h",
    # And these as tesla, millitonne, and a barrel of 31.5 gallons.
    **dict.fromkeys(["T", "MT", "mt"], "t"),
    **dict.fromkeys(["bbl", "barrel", "barrels"], "oil_barrel"),
    "bpd": "oil_barrel/day",
    "Kg": "kg",
    "Hr": "h",
}
# A ton may be metric, short or long. Before a US unit, M may be a thousand or a million.
_AMBIGUOUS = {
    r"\b[Tt]ons?\b": "Write t for 1,000 kg, short_ton or long_ton.",
    r"\b[Mm](?:scf|lb|Btu|BTU|bbl|gal)\b": "Write k for a thousand, as in kscf or klb; a million scf is MMscf.",
}
_DEFINITIONS = [
    "normal_cubic_metre = 101325 / (8.314462618 * 273.15) * mol = Nm3",
    "standard_cubic_metre = 101325 / (8.314462618 * 288.15) * mol = Sm3",
    "standard_cubic_foot = 101325 * 0.028316846592 / (8.314462618 * 288.705556) * mol = scf",
    "MMscf = 1e6 * scf",
    "pound_mole = 453.59237 * mol = lbmol",
]
_COMMON = ["kg/s", "kg/h", "t/h", "kmol/h", "Nm3/h", "m3/h", "degC", "degF", "K", "bar", "barg", "kPa", "kW", "MW", "%"]
_WORD = r"[^\W\d]+3?|°[CF]|%|1"
_FACTOR = rf"\(*(?:{_WORD})(?:(?:\*\*|\^)?-?[1-4]|[²³])?\)*"
# Pint evaluates arithmetic in unit text, so only products of names with small powers reach it.
_PLAIN_UNIT = re.compile(rf"(?>{_FACTOR})(?>\s*[*/· ]\s*{_FACTOR})*")


# Pint takes half a second to load, which a plant in these units is spared.
_USUAL: dict[str, dict[str, float]] = {
    "": {"1": 1, "%": 0.01},
    "[time]^1": {"s": 1, "min": 60, "h": 3600, "d": 86_400},
    "[temperature]^1": {"K": 1, "degC": 1},
    "[mass]^1": {"kg": 1, "t": 1e3},
    "[substance]^1": {"mol": 1, "kmol": 1e3},
    "[length]^3": {"m3": 1},
    "[mass]^1 [time]^-1": {"kg/s": 1, "kg/h": 1 / 3600, "t/h": 1 / 3.6, "t/d": 1 / 86.4},
    "[substance]^1 [time]^-1": {"mol/s": 1, "kmol/s": 1e3, "kmol/h": 1 / 3.6},
    "[length]^3 [time]^-1": {"m3/s": 1, "m3/h": 1 / 3600},
    "[length]^-1 [mass]^1 [time]^-2": {"Pa": 1, "kPa": 1e3, "bar": 1e5, "MPa": 1e6},
    "[length]^2 [mass]^1 [time]^-3": {"W": 1, "kW": 1e3, "MW": 1e6},
    "[length]^2 [mass]^1 [temperature]^-1 [time]^-3": {"W/K": 1, "kW/K": 1e3},
}


@dataclass(frozen=True)
class Measure:
    """A unit of measure: `SI value = factor * value + offset`."""

    text: str
    dimension: str
    factor: float
    offset: float = 0.0

    def conversion_to(self, other: "Measure") -> tuple[float, float]:
        """The factor and offset that turn a value in this unit into one in `other`."""
        return self.factor / other.factor, (self.offset - other.offset) / other.factor

    def absolute(self) -> "Measure":
        """The same unit counted from a vacuum, for a gauge pressure."""
        return measure(_GAUGE.get(self.text, self.text))


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _for_pint(text: str) -> str:
    text = re.sub(r"\b([NS])m(?:³|\^3|\*\*3)", r"\1m3", text)
    text = re.sub(r"[^\W\d]+[3%]?", lambda word: _SPELLINGS.get(word[0], word[0]), text)
    return re.sub(r"\b(m|cm|dm|mm|ft|in)([23])\b", r"\1**\2", text)


@cache
def measure(text: str) -> Measure:
    """The unit that `text` names."""
    text = re.sub(r"(?<!\s)\s*\(([ag])\)$", r"\1", text.strip())
    if text in _GAUGE:
        absolute = measure(_GAUGE[text])
        return Measure(text, absolute.dimension, absolute.factor, _ATMOSPHERE_PA)
    for dimension, factors in _USUAL.items():
        if text in factors:
            return Measure(text, dimension, float(f"{factors[text]:.13g}"), 273.15 * (text == "degC"))
    for pattern, remedy in _AMBIGUOUS.items():
        if re.search(pattern, text):
            raise InputError(f"{quoted(text)} is ambiguous. {remedy}")
    spelled = _for_pint("1" if text == "-" else text)
    try:
        if len(text) > _LONGEST_UNIT or not _PLAIN_UNIT.fullmatch(spelled):
            raise ValueError(text)
        unit = _registry().parse_units(spelled)
        zero, one = (_registry().Quantity(value, unit).to_base_units() for value in (0.0, 1.0))
        if not 1e-50 < one.magnitude - zero.magnitude < 1e50:
            raise ValueError(text)
    except Exception:  # pint raises a dozen unrelated types for text it cannot read
        match = nearest(text, _COMMON)
        remedy = f'Did you mean "{match}"?' if match else "Write it like t/h, Nm3/h, degC, barg, kW or %."
        raise InputError(f"{quoted(text)} is not a known unit of measure. {remedy}") from None
    dimension = " ".join(f"{base}^{power:g}" for base, power in sorted(one.dimensionality.items()))
    return Measure(text, dimension, float(f"{one.magnitude - zero.magnitude:.13g}"), zero.magnitude)


def seconds_in(rate: Measure) -> float | None:
    """In the unit of time of a flow such as t/h, if it names one."""
    amount, _, time = _SPELLINGS.get(rate.text, rate.text).rpartition("/")
    with suppress(InputError):
        if amount and measure(time).dimension == measure("s").dimension:
            return measure(time).factor
    return None


def of_difference(uom: str) -> str:
    """The unit of a difference between two values in `uom`."""
    return _GAUGE.get(uom, uom)
