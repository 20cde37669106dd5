"""A measure as a table of text."""

from harness.results import Result


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(name: str, result: Result) -> str:
    rows = []
    for label, figure in result.figures.items():
        runs = figure.runs
        spread = f" ({number(min(runs))} to {number(max(runs))} in {len(runs)} runs)"
        rows.append((label, number(figure.median), figure.unit + spread * (len(runs) > 1)))
    rows += [(label, number(ratio), "") for label, ratio in result.ratios.items()]
    for label, target in result.targets.items():
        verdict = f"{target.sense} {number(target.bound)}: {'met' if target.met else 'MISSED'}"
        rows.append((label, number(target.value), verdict))
    rows += [(peer, "skipped", reason) for peer, reason in result.skipped.items()]
    width = max(len(label) for label, _, _ in rows)
    lines = (f"  {label:<{width}} {value:>9}  {rest}".rstrip() for label, value, rest in rows)
    return "\n".join([name, *lines, ""])
