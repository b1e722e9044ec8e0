"""The time and the extra peak memory of kernel models on all of Fashion-MNIST. It needs Linux."""

import numpy as np

import cdlearn
from benchmarks import datasets
from benchmarks.cli import make_parser
from benchmarks.families.kernel_machines import CACHE_MEGABYTES
from benchmarks.memory import MEGABYTE, measured_fit
from benchmarks.tables import markdown_table, publish, verdict

LIMIT = 3000  # megabytes
MODELS = {
    "svm": ("DualCDSVM", {"C": 10}),
    "ridge": ("DualCDRidge", {"alpha": 0.1, "tol": 1e-2}),
}


def main() -> None:
    """Fit the models that the command line names, or all."""
    parser = make_parser("benchmarks.large_kernels", __doc__)
    parser.add_argument("--model", action="append", choices=MODELS, help="may be repeated")
    arguments = parser.parse_args()
    data = datasets.fashion(arguments.data)
    X, rows = np.ascontiguousarray(data.X), []
    common = {"kernel": "rbf", "verbose": 1, "solver_options": {"cache_size": CACHE_MEGABYTES}}
    for name, parameters in (MODELS[key] for key in arguments.model or MODELS):
        fit = measured_fit(getattr(cdlearn, name)(**parameters, **common), X, data.y)
        settings = ", ".join(f"{key}={value}" for key, value in parameters.items())
        peak = fit.peak / MEGABYTE
        figures = f"{fit.seconds:.1f}", f"{fit.relative_gap:.0e}", f"{peak:.0f}"
        rows.append([f"`{name}({settings})`", *figures, verdict(peak < LIMIT)])
    header = ["fit", "seconds", "gap over objective", "MB beyond X", f"under {LIMIT} MB"]
    title = (
        f"## Upper-body garments against the rest, on {len(X):,} rows of {data.label('fashion')}"
    )
    publish("large_kernels", title, markdown_table(header, rows))


if __name__ == "__main__":
    main()
