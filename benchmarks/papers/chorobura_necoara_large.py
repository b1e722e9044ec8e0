"""Accelerated descent on three smoothings, at the size of 500 rows in the paper's Table 2.

The plain variants take fifteen to forty times as many epochs there, and are left out.
"""

from benchmarks.figures import panels
from benchmarks.papers.chorobura_necoara import SMALL_GRADIENT, draw, run_to_small_gradient
from benchmarks.tables import markdown_table, publish

N_ROWS, STRENGTH = 500, 1
PAPER_EPOCHS = {"forward_backward": 248, "douglas_rachford": 456, "nesterov": 1175}


def reproduce(runs: int) -> None:
    """Print the table and draw it. Each fit is long, so there is one whatever `runs` says."""
    name, title, rows = "chorobura_necoara_large", f"{N_ROWS} rows, strength {STRENGTH}", []
    with panels(name, f"{title} (crosses: the paper)", 1) as (axis,):
        for solver, count in PAPER_EPOCHS.items():
            run = run_to_small_gradient(N_ROWS, solver, STRENGTH, "accelerated", 0)
            axis.plot(count, SMALL_GRADIENT, "x", color=draw(axis, run, solver, "accelerated"))
            rows.append([solver, str(run), str(count)])
        axis.set(xlabel="epochs", ylabel="norm of the smoothing's gradient")
        axis.legend(fontsize="xx-small")
    publish(
        name,
        f"## Chorobura and Necoara: {title}",
        markdown_table(["solver", "epochs", "paper"], rows),
    )
