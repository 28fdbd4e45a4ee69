"""A result in words. It reads the result's JSON data, so stored results can be told the same way."""

import math
from typing import Any

from dr_pyomo.errors import counted, listed
from dr_pyomo.estimation.fit import critical_value


def rounded(value: float | None, sigma: float | None = None) -> str:
    """A number to about two digits of its sigma, or to five digits if it has none."""
    if value is None:
        return "-"
    if not sigma:
        return f"{value + 0.0:.5g}"
    last = math.floor(math.log10(sigma)) - 1
    value = round(value, -last) + 0.0
    if -6 <= last <= 6 and abs(value) < 1e9:
        return f"{value:.{max(-last, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - last if value else 0
    return f"{value:.{min(max(digits, 0), 12)}e}" if value else "0"


def with_sigma(estimate: dict[str, Any]) -> str:
    value, sigma = estimate["value"], estimate["sigma"]
    return "unknown" if value is None else f"{rounded(value, sigma)} ± {rounded(sigma, sigma)}"


def _figures(test: dict[str, Any]) -> str:
    p_value = "< 0.001" if test["p_value"] < 0.001 else f"= {test['p_value']:.2g}"
    return f"chi-square {test['chi2']:.4g} on {counted(test['dof'], 'degree')} of freedom, p {p_value}"


def _verdict(result: dict[str, Any]) -> list[str]:
    test = result["global_test"]
    if test["passed"] is None:
        return ["No reading can be checked against another, so a faulty meter would not show."]
    if test["passed"]:
        return [f"The readings agree with the model ({_figures(test)})."]
    lines = [
        f"The readings disagree with the model ({_figures(test)}), "
        "so the values may be further off than their sigmas say."
    ]
    tests = {tag: sensor["test"] for tag, sensor in result["sensors"].items() if sensor["test"] is not None}
    limit = critical_value(len(tests))
    if failed := sorted((tag for tag in tests if tests[tag] > limit), key=lambda tag: -round(tests[tag], 4)):
        lines.append(f"Measurement tests above {limit:.1f}: {listed(f'{tag} ({tests[tag]:.1f})' for tag in failed)}.")
    else:
        lines.append("No single sensor stands out. Check that the sigmas are realistic and the plant was steady.")
    return lines


def summarise(result: dict[str, Any]) -> list[str]:
    sensors = result["sensors"]
    lines = _verdict(result)
    lines += [f"{name} = {with_sigma(kpi)}" for name, kpi in result["kpis"].items()]
    unchecked = [tag for tag, sensor in sensors.items() if sensor["status"] == "ok" and not sensor["redundant"]]
    for heading, names in {
        "No reading": [tag for tag, sensor in sensors.items() if sensor["status"] == "missing"],
        "Taken on trust, as nothing checks them": unchecked if result["global_test"]["dof"] else [],
        "Unknown, as no reading determines them": [n for n, v in result["variables"].items() if v["value"] is None],
        "Held at a limit": result["active_limits"],
    }.items():
        if names:
            lines.append(f"{heading}: {listed(names)}.")
    return lines + result["notes"]
