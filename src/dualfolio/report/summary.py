"""A result in plain words."""

import math
from typing import Any

from dualfolio.support.text import printable

MOST_NAMED = 12
STOPS = {
    "width": "it was narrow enough",
    "gap": "more paths could not narrow it",
    "time step": "the budget allowed no finer steps",
    "budget": "the budget was spent",
    "paths": "certificate.paths was reached",
}


def percent(weight: float) -> str:
    return f"{round(weight, 4) + 0.0:.2%}"


def holdings(result: dict[str, Any]) -> list[tuple[str, str]]:
    """Names and weights at time 0. In a long list, the smallest are summed."""
    pairs = list(zip(result["assets"], result["weights"], strict=True))
    if len(pairs) > MOST_NAMED:
        ranked = sorted(pairs, key=lambda pair: -abs(pair[1]))
        pairs = [pair for pair in ranked[:MOST_NAMED] if abs(pair[1]) >= 5e-5]
        rest = ranked[len(pairs) :]
        pairs.append((f"{len(rest)} others", sum(weight for _, weight in rest)))
    return [(name, percent(weight)) for name, weight in [*pairs, ("cash", 1 - sum(result["weights"]))]]


def findings(result: dict[str, Any], horizon: float, x0: float) -> list[tuple[str, str]]:
    """Labelled sentences about the value and its certificate."""
    (low, high), details, sure = result["interval"], result["certificate"], result["certainty_equivalent"]
    digits = 7 if not low else min(max(7, 3 - int(math.log10(abs((result["value"] - low) / low) + 1e-12))), 10)
    growth = math.log(sure / x0) / horizon
    lines = [
        ("Value", f"{result['value']:.{digits}g}, worth a sure {sure:.6g} at year {horizon:g} ({growth:.3%} a year)")
    ]
    if high is None:
        lines.append(("Interval", f"the optimum is at least {low:.{digits}g} (99%); this method has no upper bound"))
    else:
        interval = f"[{low:.{digits}g}, {high:.{digits}g}]"
        lines += [
            ("Interval", f"{interval} holds the optimum with 99% confidence; it is {details['width_bp']:.2g} bp wide"),
            ("Gap", f"the policy gives up at most {result['gap_bp']:.2g} bp a year"),
        ]
    if result["reference"] is not None:
        place = "inside" if low <= result["reference"] <= (math.inf if high is None else high) else "OUTSIDE"
        lines.append(("Exact", f"{result['reference']:.{digits}g}, {place} the interval"))
    if audit := result.get("audit"):
        least, most = audit["interval_bp"]
        extent = f"at least {least:.2f}" if most is None else f"{least:.2f} to {most:.2f}"
        breach = "" if audit["within_limits"] else ", but they break the constraint"
        lines.append(("Audit", f"your weights give up {audit['loss_bp']:.2f} bp a year ({extent}){breach}"))
    seconds, training = result["seconds"], result["training"]
    return [
        *lines,
        ("Training", f"{training['iterations']:,} iterations on {training['steps']} steps in {seconds['train']:.1f} s"),
        (
            "Checking",
            f"{details['paths']:,} fresh paths on {details['steps'][-1]} steps in {seconds['evaluate']:.1f} s, "
            f"until {STOPS[details['stopped']]}",
        ),
    ]


def summary(result: dict[str, Any], horizon: float, x0: float) -> str:
    weights = [(printable(name).replace("\n", " "), weight) for name, weight in holdings(result)]
    width = max(len(name) for name, _ in weights)
    lines = ["Portfolio at time 0", *(f"  {name:{width}}  {weight:>8}" for name, weight in weights)]
    lines += [f"{label:9} {text}" for label, text in findings(result, horizon, x0)]
    return "\n".join(lines + [printable(note) for note in result["notes"]])
