"""A result in words. It reads the result's JSON data, so stored results can be told the same way."""

import math
from collections.abc import Sequence
from typing import Any

from dr_pyomo.data.uom import of_difference
from dr_pyomo.errors import counted, listed
from dr_pyomo.estimation.fit import critical_value

_MOST_FINDINGS, _MOST_SUSPECTS, _MOST_PARAMETERS = 20, 8, 8
# Of the first candidate's probability.
_LEAST_TOLD = 1 / 3
_ACTIONS = {
    "drop": "Set aside", "ignore": "Ignored", "zero": "Taken as zero", "set": "Replaced",
    "weight": "Given another weight", "parameter": "Parameters changed", "switch": "Switches set",
}  # fmt: skip
_CAUSES = {"sensor": "a fault in", "leak": "a leak at", "parameter": "a wrong value of", "slack": "a large miss of"}


def rounded(value: float | None, sigma: float | None = None) -> str:
    """A number to about two digits of its sigma, or to five digits if it has none."""
    if value is None:
        return "-"
    if not sigma:
        return f"{value:.0f}" if 99_999 < abs(value) < 1e9 else f"{value + 0.0:.5g}"
    last = math.floor(math.log10(sigma)) - 1
    value = round(value, -last) + 0.0
    if -6 <= last <= 6 and abs(value) < 1e9:
        return f"{value:.{max(-last, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - last if value else 0
    return f"{value:.{min(max(digits, 0), 12)}e}" if value else "0"


def with_sigma(estimate: dict[str, Any]) -> str:
    value, sigma = estimate["value"], estimate["sigma"]
    return "unknown" if value is None else f"{rounded(value, sigma)} ± {rounded(sigma, sigma)}"


def figures(test: dict[str, Any]) -> str:
    p_value = "< 0.001" if test["p_value"] < 0.001 else f"= {test['p_value']:.2g}"
    return f"chi-square {round(test['chi2'], 4):.4g} on {counted(test['dof'], 'degree')} of freedom, p {p_value}"


def _chance(probability: float) -> str:
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def amount_of(size: float, uom: str | None, sigma: float | None = None) -> str:
    """Of a difference, such as a bias or a sigma."""
    number = with_sigma({"value": abs(size), "sigma": sigma}) if sigma else f"{float(f'{abs(size):.3g}'):g}"
    return f"{number} {of_difference(uom)}" if uom else number


def _symptom(result: dict[str, Any], finding: dict[str, Any], position: int, sigma: float | None = None) -> str:
    name, size = finding["candidates"][position], finding["sizes"][position]
    if finding["kind"] == "parameter":
        return f"the stated value of {name} is {amount_of(size, None, sigma)} too {'high' if size > 0 else 'low'}"
    if finding["kind"] == "slack":
        return f'"{name}" is missed by {amount_of(size, None, sigma)}, far more than its slack allows'
    if finding["kind"] == "leak":
        variable = finding["variables"][position]
        side = variable.rpartition(".")[2].removesuffix("leak").strip("_")
        amount = amount_of(size, result["variables"][variable]["uom"], sigma)
        return f"{name} loses {amount}" + (f" on its {side} side" if side else "")
    return f"{name} reads {amount_of(size, result['sensors'][name]['uom'], sigma)} too {'high' if size > 0 else 'low'}"


def advice(result: dict[str, Any], finding: dict[str, Any], sigmas: float = 1.0) -> str:
    """`sigmas` is what a ± stands for."""
    names, chance = finding["candidates"], _chance(finding["probability"])
    action = "Inspect" if finding["kind"] == "leak" else "Check"
    if finding["kind"] == "sensor" and (sensor := result["sensors"][names[0]])["status"] == "off":
        shown = amount_of(finding["size"], sensor["uom"])
        line = f"{names[0]} shows {'-' * (finding['size'] < 0)}{shown}, though {sensor['variable']} is off."
        return f"{line} Check the meter, and that the unit is really stopped."
    if len(names) > 1:
        chances = finding["probabilities"]
        told = min(sum(p >= _LEAST_TOLD * chances[0] for p in chances), _MOST_SUSPECTS)
        told += told == 1 or told == len(names) - 1
        each = [f"{_symptom(result, finding, n)} ({_chance(p)})" for n, p in enumerate(chances[:told])]
        shown = "; or ".join(each + [f"another of them is off ({_chance(sum(chances[told:]))})"] * (told < len(names)))
        line = f"{action} {listed(names)}: one is at fault (probability {chance}), and the data cannot tell which. "
        line += f"Either {shown}."
    else:
        symptom = _symptom(result, finding, 0, sigmas * (finding["size_sigma"] or 0))
        line = f"{symptom} (probability {chance}). {action} it."
        line = line.replace("the", "The", finding["kind"] == "parameter")
        if finding["kind"] == "sensor" and result["sensors"][names[0]]["measured"] == 0:
            line += " It reads exactly zero, so it may be disconnected."
    if others := finding["alternatives"]:
        causes = [
            f"{_CAUSES[other['kind']]} {name}"
            for other in result["findings"]
            for name in other["candidates"]
            if name in others and other["kind"] != finding["kind"]
        ]
        phrase = listed(dict.fromkeys(causes)).replace(" and ", " or ")
        line += f" {phrase[:1].upper()}{phrase[1:]} would look the same."
    return line


def _diagnosis(result: dict[str, Any], findings: list[dict[str, Any]]) -> list[str]:
    before, after = result["global_test"], result["final_test"]
    agreement = "agree with the model as a whole" if before["passed"] else "disagree with the model"
    lines = [f"The readings {agreement} ({figures(before)})."]
    lines += [advice(result, finding) for finding in findings[:_MOST_FINDINGS]]
    if len(findings) > _MOST_FINDINGS:
        lines.append(f"There are {len(findings) - _MOST_FINDINGS:,} more findings.")
    if after["passed"] is None:
        return [*lines, "With that allowed for, no check on the other readings is left."]
    if after["passed"]:
        return [*lines, f"With that allowed for, the other readings agree ({figures(after)})."]
    remedy = "Check that the sigmas are realistic, the model is complete and the plant was steady."
    return [*lines, f"With that allowed for, the other readings still disagree ({figures(after)}). {remedy}"]


def _limit(result: dict[str, Any]) -> float:
    return critical_value(sum(sensor["test"] is not None for sensor in result["sensors"].values()))


def suspects(result: dict[str, Any]) -> list[tuple[str, float]]:
    """The sensors that fail the measurement test, the worst first."""
    limit, tests = _limit(result), ((tag, sensor["test"] or 0.0) for tag, sensor in result["sensors"].items())
    return sorted((each for each in tests if each[1] > limit), key=lambda each: -round(each[1], 4))


def _verdict(result: dict[str, Any], findings: list[dict[str, Any]]) -> list[str]:
    test = result["global_test"]
    if test["passed"] is None:
        return ["No reading can be checked against another, so a faulty meter would not show."]
    if findings:
        return _diagnosis(result, findings)
    if test["passed"]:
        return [f"The readings agree with the model ({figures(test)})."]
    lines = [
        f"The readings disagree with the model ({figures(test)}), "
        "so the values may be further off than their sigmas say."
    ]
    if failed := suspects(result):
        lines.append(
            f"Measurement tests above {_limit(result):.1f}: {listed(f'{tag} ({t:.1f})' for tag, t in failed)}."
        )
    else:
        lines.append("No single sensor stands out. Check that the sigmas are realistic and the plant was steady.")
    return lines


def _acted_on(result: dict[str, Any], kind: str) -> list[str]:
    return [f"{action['target']} ({action['reason']})" for action in result["actions"] if action["action"] == kind]


def _parameters(result: dict[str, Any], status: str) -> list[str]:
    names = [name for name, parameter in result["parameters"].items() if parameter["status"] == status]
    return names if len(names) <= _MOST_PARAMETERS else [f"{len(names):,} of {len(result['parameters']):,}"]


def summarise(result: dict[str, Any]) -> list[str]:
    sensors = result["sensors"]
    stale = [f for f in result["findings"] if f["kind"] == "sensor" and sensors[f["candidates"][0]]["status"] == "off"]
    lines = _verdict(result, [finding for finding in result["findings"] if finding not in stale])
    lines += [advice(result, finding) for finding in stale]
    kpis = [f"{name} = {'off' if k['status'] == 'off' else with_sigma(k)}" for name, k in result["kpis"].items()]
    return lines + remarks(result, kpis)


def remarks(result: dict[str, Any], after_switches: Sequence[str] = ()) -> list[str]:
    """All that is worth knowing beside the verdict and the findings."""
    sensors, off = result["sensors"], [name for name, is_on in result["switches"].items() if not is_on]
    lines = [f"Off: {listed(off, _MOST_FINDINGS)}."] * bool(off) + list(after_switches)
    unchecked = [tag for tag, sensor in sensors.items() if sensor["status"] == "ok" and not sensor["redundant"]]
    unknown = [name for name, variable in result["variables"].items() if variable["status"] == "unobservable"]
    for heading, names in {
        "Soft constraints missed": [f'"{name}" by {miss:.3g}' for name, miss in result["slacks"].items() if miss],
        "Parameters that the readings say nothing of": _parameters(result, "unidentified"),
        "Parameters that the readings alone do not fix": _parameters(result, "partly_identified"),
        **{heading: _acted_on(result, action) for action, heading in _ACTIONS.items()},
        "No reading": [tag for tag, sensor in sensors.items() if sensor["status"] == "missing"],
        "Taken on trust, as nothing checks them": unchecked if result["global_test"]["dof"] else [],
        "Unknown, as no reading determines them": unknown,
        "Held at a limit": result["active_limits"],
    }.items():
        if names:
            lines.append(f"{heading}: {listed(names)}.")
    return lines + result["notes"]
