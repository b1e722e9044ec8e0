"""Draw doc/speed.png from the table of results in doc/benchmarks.md."""

from pathlib import Path

from matplotlib.figure import Figure

DOC = Path(__file__).parents[1] / "doc"


def read_ratios() -> dict[str, list[float]]:
    """Return each family's ratios. A row with no family continues the one above."""
    ratios: dict[str, list[float]] = {}
    table = (DOC / "benchmarks.md").read_text().split("| Ratio |\n")[1].split("\n\n")[0]
    for line in table.splitlines()[1:]:
        family, *_, ratio = (cell.strip(" `>") for cell in line.strip("|").split("|"))
        if family:
            cases = ratios[family.replace("_", " ")] = []
        cases.append(float(ratio.removesuffix("x")))
    return ratios


def main() -> None:
    """Draw a row for each family, with a dot for each case."""
    ratios, figure = read_ratios(), Figure(figsize=(7, 4), layout="constrained")
    axis = figure.subplots()
    for family, cases in ratios.items():
        colours = ["C0" if ratio >= 1 else "C3" for ratio in cases]
        axis.scatter(cases, [family] * len(cases), c=colours, alpha=0.8, zorder=2)
    ticks = [0.5, 1, 2, 5, 10, 20, 50, 100, 200]
    axis.set(xscale="log", xlabel="times as fast as the fastest peer; each dot is one case")
    axis.set_xticks(ticks, [f"{tick:g}x" for tick in ticks])
    axis.minorticks_off()
    axis.axvline(1, color="0.3", linewidth=1)
    axis.grid(color="0.92")
    axis.invert_yaxis()
    figure.savefig(DOC / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
