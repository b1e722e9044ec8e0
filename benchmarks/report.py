"""A family's results, as tables and as plots of error against time."""

import math
from collections.abc import Sequence
from statistics import geometric_mean
from typing import NamedTuple

from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.family import OURS, Family
from benchmarks.figures import panels
from benchmarks.race import Standing, fastest_peer
from benchmarks.tables import markdown_table, publish, verdict

LEGEND = (
    "Seconds for a whole fit. ~: timed only in the search for tol. "
    ">: still short of the accuracy after that long. "
    "passes: our time over the time to read X once."
)


class Outcome(NamedTuple):
    """What happened on one case. `streaming` is None where X is small."""

    title: str
    best: float
    standings: dict[str, Standing]
    streaming: float | None

    @property
    def is_bound(self) -> bool:
        """Whether every peer was given up, so that the true ratio is higher."""
        peers = [s for name, s in self.standings.items() if name != OURS]
        return bool(peers) and not any(s.accurate for s in peers)

    @property
    def ratio(self) -> float | None:
        """The fastest peer's time over ours: 0 if we were not accurate."""
        ours, peer = self.standings.get(OURS), fastest_peer(self.standings)
        if self.is_bound:
            peer = min(s.seconds for name, s in self.standings.items() if name != OURS)
        if ours is None or math.isinf(peer):
            return None
        return peer / ours.seconds if ours.accurate else 0.0


def report(family: Family, outcomes: Sequence[Outcome], versions: dict[str, str | None]) -> None:
    """Print, save and draw the outcomes."""
    present = [name for name, version in versions.items() if version is not None]
    rows = [
        [
            outcome.title,
            *(_seconds(outcome.standings.get(name)) for name in present),
            "-" if outcome.ratio is None else f"{'>' * outcome.is_bound}{outcome.ratio:.2f}x",
            _passes(outcome),
        ]
        for outcome in outcomes
    ]
    entrants = ", ".join(
        f"{name} {'ABSENT' if version is None else version}".strip()
        for name, version in versions.items()
    )
    publish(
        family.name,
        f"## {family.name}, to an error of {family.accuracy:g}",
        _settings(outcomes),
        markdown_table(["case", *present, "ratio", "passes"], rows),
        f"{LEGEND}\nEntrants: {entrants}.",
        _summary(family, outcomes),
    )
    _draw(family, outcomes)


def _seconds(standing: Standing | None) -> str:
    if standing is None:
        return "-"
    mark = ">" if not standing.accurate else "" if standing.timings else "~"
    return f"{mark}{standing.seconds:.3g}"


def _passes(outcome: Outcome) -> str:
    ours = outcome.standings.get(OURS)
    if ours is None or not ours.accurate or outcome.streaming is None:
        return "-"
    return f"{ours.seconds / outcome.streaming:.0f} x {1e3 * outcome.streaming:.1f} ms"


def _settings(outcomes: Sequence[Outcome]) -> str:
    lines = []
    for outcome in outcomes:
        lines.append(f"- {outcome.title}: best objective {outcome.best:.12g}")
        for name, standing in outcome.standings.items():
            trial = standing.trial
            options = "".join(f", {k}={v}" for k, v in trial.options.items())
            lines.append(f"  - {name}: tol=1e-{trial.digits}{options}")
    return "\n".join(lines)


def _summary(family: Family, outcomes: Sequence[Outcome]) -> str:
    ratios = [outcome.ratio for outcome in outcomes if outcome.ratio is not None]
    if not ratios:
        return ""
    worst = min(ratios)
    mean = geometric_mean(ratios) if worst > 0 else 0.0
    mean_target, worst_target = family.target
    in_one_run = all(
        sum(bool(standing.timings) for standing in outcome.standings.values()) > 1
        for outcome in outcomes
        if outcome.ratio
    )
    return (
        f"On {len(ratios)} of {len(family.cases)} cases: geometric mean {mean:.2f}x "
        f"(target {mean_target:g}x, {verdict(mean >= mean_target)}), "
        f"worst {worst:.2f}x (target {worst_target:g}x, {verdict(worst >= worst_target)})."
        f"{'' if in_one_run else ' Only a guide: the entrants were not timed in turn.'}"
    )


def _draw(family: Family, outcomes: Sequence[Outcome]) -> None:
    floor = family.accuracy * 1e-4
    title = f"{family.name}: error against time, one fit a point"
    with panels(family.name, title, len(outcomes)) as axes:
        for axis, outcome in zip(axes, outcomes, strict=True):
            for index, entrant in enumerate(family.entrants):
                if (standing := outcome.standings.get(entrant.name)) and standing.curve:
                    seconds, errors = zip(*standing.curve, strict=True)
                    errors = tuple(min(max(error, floor), 1) for error in errors)
                    axis.loglog(seconds, errors, f"C{index}.-", label=entrant.name)
            axis.axhline(family.accuracy, color="grey", linestyle=":")
            axis.set(title=outcome.title, xlabel="seconds", ylabel="error")
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.xaxis.set_major_formatter("{x:g}")
            axis.xaxis.set_minor_formatter(NullFormatter())
        lines = {
            line.get_label(): line for axis in axes for line in axis.get_legend_handles_labels()[0]
        }
        axes[0].figure.legend(handles=lines.values(), loc="outside lower center", ncols=3)
