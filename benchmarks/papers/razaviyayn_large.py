"""PSCA at a constant step against serial block descent, at the smaller size of its paper."""

from benchmarks.figures import panels
from benchmarks.papers.comparison import add_legend
from benchmarks.papers.razaviyayn import ACCURACY, KnownLasso
from benchmarks.tables import markdown_table, publish

N_ROWS, N_FEATURES, N_INFORMATIVE = 2000, 10_000, 100
DAMPING, EACH_PROCESSOR, MOST_EPOCHS = 0.9, 40, 200
STYLES = {"cyclic": "-", "uniform": "--"}
# Each method's processors, and its settings.
METHODS = {
    "serial descent": (1, {"solver": "plain"}),
    **{
        f"PSCA, {count} x {EACH_PROCESSOR}": (
            count,
            {
                "solver": "psca",
                "batch_size": count * EACH_PROCESSOR,
                "solver_options": {"damping": DAMPING},
            },
        )
        for count in (1, 8, 32)
    },
}


def reproduce(runs: int) -> None:
    """Print the table and draw it. Each fit is long, so there is one whatever `runs` says."""
    problem, rows = KnownLasso.draw(N_ROWS, N_FEATURES, N_INFORMATIVE), []
    title = f"PSCA at a constant step of {DAMPING}, on {N_ROWS:,} x {N_FEATURES:,}"
    with panels("razaviyayn_large", title, 2) as (total, shared):
        for k, (name, (n_processors, settings)) in enumerate(METHODS.items()):
            rows.append([name])
            for sampling, style in STYLES.items():
                run = problem.solve(MOST_EPOCHS, sampling=sampling, **settings)
                rows[-1].append(str(run))
                line = {"linestyle": style, "color": f"C{k}"}
                total.semilogy(run.epoch, run.error, label=f"{name}, {sampling}", **line)
                shared.loglog(run.epoch[1:] / n_processors, run.error[1:], **line)
        total.set(xlabel="epochs", ylabel="relative error", ylim=(ACCURACY, None))
        shared.set(xlabel="epochs / processors", ylim=total.get_ylim())
        add_legend([total], 4)
        total.figure.set_size_inches(10, 4.4)
    publish("razaviyayn_large", f"## {title}: epochs", markdown_table(["method", *STYLES], rows))
