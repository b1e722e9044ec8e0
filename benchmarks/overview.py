"""Write the tables of doc/benchmarks.md, and draw doc/speed.png, from the saved results."""

from argparse import ArgumentParser
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import RESULTS, report
from benchmarks.family import OURS
from benchmarks.figures import panels
from benchmarks.report import Results, figure, mean_and_worst, rows_of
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
# The families that have a section of their own. All others are in "speed".
SECTIONS = {
    "large_jobs": "large",
    "many_outputs": "large",
    "fused_tariff": "tariffs",
    "monotone_tariff": "tariffs",
    "frames": "frames",
    "kernel_machines": "kernels",
    "kernel_ridge": "kernels",
    "graphical_lasso": "graphical",
    "pipelines": "pipelines",
}


def headline(results: Results) -> str:
    """Return the mean and the worst ratio over all families."""
    rows = [(name, row) for name, family in results.items() for row in rows_of(family)]
    rated = [(name, row) for name, row in rows if row.ratio is not None]
    summary = mean_and_worst(row for _, row in rated)
    if summary is None:
        return "No case has both cdlearn's time and a peer's."
    name, worst = next((name, row) for name, row in rated if row.ratio == summary[1])
    n_missing = sum(family["n_cases"] for family in results.values()) - len(rated)
    return (
        f"On {len(rated)} cases in {len({name for name, _ in rated})} families, cdlearn is "
        f"**{figure(summary[0])} times** as fast as the fastest peer,\nin the geometric mean. "
        f"It is slower on {sum(row.ratio < 1 for _, row in rated)}. "
        f"The worst ratio is **{figure(summary[1])}**, on `{name}` {worst.title}."
        + f"\nAnother {n_missing} have no ratio."
        * (n_missing > 0)
    )


def tables(results: Results) -> str:
    """Return the headline, a table of the families, a table of the cases, and the versions."""
    families, cases, versions = [], [], {}
    for name, family in results.items():
        rows = rows_of(family)
        cases += [[f"`{name}`" * (k == 0), *row.cells()] for k, row in enumerate(rows)]
        if summary := mean_and_worst(rows):
            mean, worst = family["target"]
            met = verdict(summary[0] >= mean and summary[1] >= worst).lower()
            ratios = [f"{figure(ratio)}x" for ratio in summary]
            families.append([f"`{name}`", *ratios, f"{mean:g}x, {worst:g}x", met])
        for outcome in family["cases"].values():
            versions |= {peer: s["version"] for peer, s in outcome["entrants"].items()}
    peers = ", ".join(f"{name} {versions[name]}" for name in sorted(versions) if name != OURS)
    n_partial = sum(bool(o["left_out"]) for f in results.values() for o in f["cases"].values())
    caveat = (
        f"\nIn {n_partial} cases not every peer was tried with every option, so the true ratio "
        "may be lower.\nThe results file names those peers under `left_out`."
    )
    return "\n\n".join(
        [
            headline(results),
            markdown_table(["Family", "Mean", "Worst", "Target", ""], families),
            markdown_table(["Family", *report.HEADER], cases),
            f"Versions: {peers}.{caveat if n_partial else ''}",
        ]
    )


def draw_ratios(results: Results, path: Path) -> None:
    """Draw a row for each family, with a dot for each case; losses are red and named."""
    rated = {
        name.replace("_", " "): rows
        for name, family in results.items()
        if (rows := [row for row in rows_of(family) if row.ratio is not None])
    }
    ratios = [row.ratio for rows in rated.values() for row in rows if row.ratio]
    low, high = min([0.5, *ratios]) / 1.5, max([10, *ratios]) * 1.5
    chart = Figure(figsize=(8.5, 1 + 0.27 * len(rated)), layout="constrained")
    axis = chart.subplots()
    for name, rows in rated.items():
        for row in rows:  # a fit that failed is a cross on the left edge
            marker = "x" if not row.ratio else ">" if row.is_bound else "o"
            colour = "C0" if row.ratio >= 1 else "C3"
            axis.plot(row.ratio or low, name, marker, color=colour, alpha=0.8, clip_on=False)
        if losses := [row.title.removesuffix(" (generated)") for row in rows if row.ratio < 1]:
            text = "\n".join(losses) if len(losses) < 3 else f"{len(losses)} cases"
            place = {"xycoords": ("axes fraction", "data"), "va": "center"}
            axis.annotate(text, (1.01, name), color="C3", fontsize=7, **place)
    ticks = [step * 10.0**power for power in range(-3, 5) for step in (1, 2, 5)]
    axis.set(xscale="log", xlabel="times as fast as the fastest peer; each dot is one case")
    axis.set_xticks(ticks, [f"{tick:g}x" for tick in ticks], fontsize=8)
    axis.set_xlim(low, high)
    axis.minorticks_off()
    axis.axvline(1, color="0.3", linewidth=1)
    axis.grid(color="0.92")
    axis.invert_yaxis()
    chart.savefig(path, dpi=110)


def draw_curves(results: Results) -> None:
    """Draw each case's errors against processor time, a point for each fit of the search."""
    for name, family in results.items():
        with panels(name, f"{name}: error against time", len(family["cases"])) as axes:
            for axis, outcome in zip(axes, family["cases"].values(), strict=True):
                for entrant, standing in outcome["entrants"].items():
                    if curve := standing.get("curve"):
                        errors = [max(error, family["accuracy"] * 1e-4) for _, error in curve]
                        axis.loglog([point[0] for point in curve], errors, ".-", label=entrant)
                axis.axhline(family["accuracy"], color="grey", linestyle=":", label="accuracy")
                axis.set(title=outcome["title"], xlabel="processor seconds", ylabel="error")
                axis.legend()


def fill(page: str, name: str, text: str) -> str:
    """Return the page with `text` between the marks <!-- name --> and <!-- end -->."""
    start = page.index(mark := f"<!-- {name} -->") + len(mark)
    return f"{page[:start]}\n\n{text}\n\n{page[page.index('<!-- end -->', start) :]}"


def fill_families(page: str, results: Results) -> str:
    """Return the page with new tables in each section that has results; others stay as they are."""
    for mark in {SECTIONS.get(name, "speed") for name in results}:
        section = {name: results[name] for name in results if SECTIONS.get(name, "speed") == mark}
        page = fill(page, mark, tables(section))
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
    if arguments.print:
        print(tables(results))
        return
    page = DOC / "benchmarks.md"
    text = fill_families(page.read_text(), results)
    for name in REPORTS:
        if saved(name).exists():
            title, body = saved(name).read_text().removeprefix("## ").split("\n", 1)
            text = fill(text, name, f"{title}:\n{body.rstrip()}")
    page.write_text(text)
    if results.keys() - SECTIONS:
        draw_ratios(results, DOC / "speed.png")
    print(headline(results))


if __name__ == "__main__":
    main()
