"""Write the tables of doc/benchmarks.md, and draw doc/speed.png, from the saved results."""

from argparse import ArgumentParser
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.figure import Figure

from benchmarks import RESULTS, report
from benchmarks.as_typed import outcomes
from benchmarks.families import all_families
from benchmarks.family import OURS
from benchmarks.figures import panels
from benchmarks.report import Results, Summary, figure, rows_of, summarise
from benchmarks.tables import markdown_table, saved, verdict

DOC = Path(__file__).parents[1] / "doc"
REPORTS = (
    "as_typed",
    "threads",
    "serial_share",
    "growth",
    "memory",
    "frame_memory",
    "genotypes",
    "overhead",
    "prediction",
    "large_kernels",
)
CHART_LIMITS = 0.2, 100


def ratios_of(*families: dict[str, Any]) -> list[float]:
    """Return the ratios of those cases that have one."""
    return [row.ratio for family in families for row in rows_of(family) if row.ratio is not None]


def _cells(summary: Summary) -> list[str]:
    return [f"{figure(ratio)}x" for ratio in (summary.median, summary.mean, summary.worst)]


def headline(results: Results, as_typed: list[float]) -> str:
    """Return the table of the three medians."""
    large = ratios_of(results["large_jobs"]) if "large_jobs" in results else []
    groups = [
        ("As typed", "scikit-learn", as_typed),
        ("At equal accuracy", "the fastest peer", ratios_of(*results.values())),
        ("The large jobs among those", "the fastest peer", large),
    ]
    rows = [
        [title, peer, str(summary.n_cases), *_cells(summary), str(summary.n_slower)]
        for title, peer, ratios in groups
        if (summary := summarise(ratios))
    ]
    return markdown_table(["", "Against", "Cases", "Median", "Mean", "Worst", "Slower on"], rows)


def family_table(results: Results) -> str:
    """Return each family's figures, and what the results lack."""
    rows = []
    for name, family in all_families().items():
        cells, (mean, worst) = ["", "", "", "", "not run"], family.target
        summary = summarise(ratios_of(results[name])) if name in results else None
        if summary:
            met = verdict(summary.mean >= mean and summary.worst >= worst).lower()
            cells = [*_cells(summary), f"{mean:g}x, {worst:g}x", met]
        count, total = summary.n_cases if summary else 0, len(family.cases)
        rows.append([f"`{name}`", f"{count} of {total}" if count < total else str(count), *cells])
    return markdown_table(["Family", "Cases", "Median", "Mean", "Worst", "Target", ""], rows)


def case_table(results: Results) -> str:
    """Return each case's figures, and the peers' versions."""
    rows = [
        [f"`{name}`" * (k == 0), *row.cells()]
        for name in all_families()
        if name in results
        for k, row in enumerate(rows_of(results[name]))
    ]
    outcomes = [outcome for family in results.values() for outcome in family["cases"].values()]
    versions = {name: s["version"] for o in outcomes for name, s in o["entrants"].items()}
    peers = ", ".join(f"{name} {versions[name]}" for name in sorted(versions) if name != OURS)
    n_partial = sum(bool(outcome["left_out"]) for outcome in outcomes)
    caveat = (
        f"\nIn {n_partial} cases not every peer was tried with every option, so the true ratio "
        "may be lower.\nThe results file names those peers under `left_out`."
    )
    table = markdown_table(["Family", *report.HEADER], rows)
    return f"{table}\n\nVersions: {peers}.{caveat if n_partial else ''}"


def draw_ratios(results: Results, as_typed: list[float], path: Path) -> None:
    """Draw a row for each family, in the order of their medians, with a dot for each case."""
    families = {name.replace("_", " "): ratios_of(family) for name, family in results.items()}
    order = sorted(filter(families.get, families), key=lambda name: -median(families[name]))
    rows = {"as typed, against scikit-learn": as_typed} if as_typed else {}
    rows |= {name: families[name] for name in order}
    low, high = CHART_LIMITS
    chart = Figure(figsize=(8, 1 + 0.18 * len(rows)), layout="constrained")
    axis = chart.subplots()
    for name, ratios in rows.items():
        for ratio in ratios:  # one that is off the scale is an arrow on the edge
            marker = "<" if ratio < low else ">" if ratio > high else "o"
            style = {"color": "C0" if ratio >= 1 else "C3", "markersize": 5, "alpha": 0.6}
            axis.plot(min(max(ratio, low), high), name, marker, clip_on=False, **style)
        axis.plot(median(ratios), name, "|", color="black", markersize=10, markeredgewidth=1.5)
    ticks = [step * 10.0**power for power in range(-1, 3) for step in (1, 2, 5)]
    label = "times as fast as the fastest peer; a dot is a case, and a bar the median"
    axis.set(xscale="log", xlabel=label)
    axis.set_xticks(ticks, [f"{tick:g}x" for tick in ticks])
    axis.set(xlim=CHART_LIMITS, ylim=(len(rows) - 0.4, -0.6))
    axis.tick_params(labelsize=9)
    axis.minorticks_off()
    axis.axvline(1, color="0.3", linewidth=1)
    axis.grid(color="0.92")
    chart.savefig(path, dpi=110)


def draw_curves(results: Results) -> None:
    """Draw each case's errors against processor time, a point for each fit of the search."""
    for name, family in results.items():
        with panels(name, f"{name}: error against time", len(family["cases"])) as axes:
            for axis, outcome in zip(axes, family["cases"].values(), strict=True):
                for entrant, standing in outcome["entrants"].items():
                    if curve := standing.get("curve"):
                        errors = [max(error, outcome["accuracy"] * 1e-4) for _, error in curve]
                        axis.loglog([point[0] for point in curve], errors, ".-", label=entrant)
                axis.axhline(outcome["accuracy"], color="grey", linestyle=":", label="accuracy")
                axis.set(title=outcome["title"], xlabel="processor seconds", ylabel="error")
                axis.legend()


def fill(page: str, name: str, text: str) -> str:
    """Return the page with `text` between the marks <!-- name --> and <!-- end -->."""
    start = page.index(mark := f"<!-- {name} -->") + len(mark)
    return f"{page[:start]}\n\n{text}\n\n{page[page.index('<!-- end -->', start) :]}"


def fill_page(page: str, tables: dict[str, str]) -> str:
    """Return the page with these tables and the saved reports. Other sections stay as they are."""
    for name, text in tables.items():
        page = fill(page, name, text)
    for name in REPORTS:
        if saved(name).exists():
            title, body = saved(name).read_text().removeprefix("## ").split("\n", 1)
            page = fill(page, name, f"{title}:\n{body.rstrip()}")
    return page


def main() -> None:
    """Write the results of each benchmark that has been run."""
    parser = ArgumentParser(prog="python -m benchmarks.overview", description=__doc__)
    add = parser.add_argument
    add("--results", type=Path, default=RESULTS / "speed.json", metavar="FILE")
    add("--print", action="store_true", help="print the tables, and leave doc/ alone")
    add("--curves", action="store_true", help="also draw error against time, in the results folder")
    arguments = parser.parse_args()
    if not (results := report.read(arguments.results)):
        parser.error(f"{arguments.results} holds no results: run python -m benchmarks first")
    if arguments.curves:
        draw_curves(results)
    as_typed = [each.cautious_ratio for each in outcomes.load()]
    tables = {
        "headline": headline(results, as_typed),
        "families": family_table(results),
        "cases": case_table(results),
    }
    if arguments.print:
        print(*tables.values(), sep="\n\n")
        return
    page = DOC / "benchmarks.md"
    page.write_text(fill_page(page.read_text(), tables))
    draw_ratios(results, as_typed, DOC / "speed.png")
    print(tables["headline"])


if __name__ == "__main__":
    main()
