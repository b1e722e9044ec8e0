"""What more threads gain: beside as many independent processes, and on the large jobs."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import geometric_mean, harmonic_mean
from typing import NamedTuple

from joblib import cpu_count

from benchmarks import datasets
from benchmarks.cli import make_parser, positive_int
from benchmarks.families import all_families
from benchmarks.family import OURS, Dataset, Entrant, Problem, by_columns, estimator
from benchmarks.penalised import alpha_max
from benchmarks.runners import ROOT, Worker
from benchmarks.tables import markdown_table, publish, save, saved, verdict
from benchmarks.timing import Timed

SHARE_OF_YARDSTICK = 0.85
GAIN_OF_SINGLE_FITS = 1.3
ALLOWED_SLOWDOWN = 1.05
GAIN_OF_LARGE_JOBS = 1.5
FORECAST_CORES, FORECAST_TARGET = 16, 6
# Threads of OpenMP and OpenBLAS that spin while they wait would count as working.
NO_SPINNING = {"OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "4"}


class Job(NamedTuple):
    """A fit to time."""

    name: str
    entrant: Entrant
    problem: Problem
    tol: float


class Gain(NamedTuple):
    """The seconds of a job: alone on one thread, on all, and in one process for each core."""

    one: float
    many: float
    side_by_side: float


def _from_family(family: str, name: str, folder: Path | None, tol: float = 1e-4) -> Job:
    chosen = all_families()[family]
    case = next(case for case in chosen.cases if case.name == name)
    problem, ours = case.load(folder), chosen.for_case(case).entrants[0]
    return Job(problem.data.label(f"{family}: {name}"), ours, problem, tol)


def _lasso_or_logistic(name: str, data: Dataset, estimator_name: str, alpha: float) -> Job:
    entrant = Entrant(OURS, estimator(f"cdlearn.{estimator_name}"))
    problem = Problem(data._replace(X=by_columns(data.X)), {"alpha": alpha})
    return Job(data.label(name), entrant, problem, 1e-4)


def task_jobs(folder: Path | None) -> Iterator[Job]:
    """Yield folds, classes and targets, on gene data and on text."""
    for name in "riboflavin_scaled/100", "leukemia/binomial-100", "reuters/1000":
        yield _from_family("cross_validation", name, folder)
    genes = datasets.leukemia(folder)
    targets = genes._replace(X=genes.X[:, 20:], y=genes.X[:, :20])
    classes = targets._replace(y=targets.y[:, :6].argmax(axis=1))
    yield _lasso_or_logistic("6 classes: leukemia", classes, "ParallelCDLogisticRegression", 0.005)
    yield _from_family("many_classes", "reuters_classes/squared_hinge-C=1", folder)
    for name, data in (
        ("20 targets: leukemia", targets),
        ("10 targets: reuters", datasets.reuters_topics(folder)),
    ):
        yield _lasso_or_logistic(name, data, "ParallelCDLasso", alpha_max(data.X, data.y) / 100)


def text_jobs(folder: Path | None) -> Iterator[Job]:
    """Yield single fits on large text."""
    yield _from_family("lasso", "imdb/200", folder)
    yield _from_family("l2_logistic", "imdb/binomial-L2=1", folder)
    yield _from_family("svm", "imdb/hinge-C=1", folder)
    yield _from_family("ridge", "imdb/L2=1", folder)


def other_jobs(folder: Path | None) -> Iterator[Job]:
    """Yield single fits that threads may not help, but must not slow."""
    for name in "imdb/20", "leukemia/100", "fashion/100", "gasoline/1000":
        yield _from_family("lasso", name, folder)
    for name in "reuters/100", "square/100", "tall/100", "one_hot/100":
        yield _from_family("lasso_shapes", name, folder)
    yield _from_family("svm", "reuters/hinge-C=1", folder)
    yield _from_family("ridge", "reuters/L2=1", folder)


def large_jobs(folder: Path | None) -> Iterator[Job]:
    """Yield the large jobs and the multinomial model."""
    for case in all_families()["large_jobs"].cases:
        yield _from_family("large_jobs", case.name, folder)
    yield _from_family("many_outputs", "embeddings20000x384x100/multinomial-L2=1", folder)


PARTS = {"tasks": task_jobs, "text": text_jobs, "other": other_jobs}


def measure(job: Job, singles: list[Worker], threaded: Worker, rounds: int) -> Gain:
    """Return the best of each time, over rounds in which the three take turns."""

    def seconds(worker: Worker) -> float:
        return worker.fit(job.entrant, job.problem, {"tol": job.tol}, math.inf).seconds

    def mean_seconds(worker: Worker) -> float:
        # The best of many quick fits would be one that ran while the other process rested.
        return worker.repeat({"tol": job.tol})

    for worker in (*singles, threaded):
        seconds(worker)  # loads the data, which must not delay one of the processes
    with ThreadPoolExecutor(len(singles)) as pool:
        times = [
            (
                mean_seconds(singles[0]),
                mean_seconds(threaded),
                harmonic_mean(list(pool.map(mean_seconds, singles))),
            )
            for _ in range(rounds)
        ]
    return Gain(*map(min, zip(*times, strict=True)))


def serial_share(timed: Timed, n_threads: int) -> float:
    """Return the share of the work that one thread did alone, if all worked at other times."""
    alone = (n_threads * timed.seconds - timed.processor_seconds) / (n_threads - 1)
    return min(max(alone / timed.processor_seconds, 0.0), 1.0)


def forecast(share: float) -> float:
    """Return the gain from `FORECAST_CORES` cores, by Amdahl's law."""
    return 1 / (share + (1 - share) / FORECAST_CORES)


def report_serial_shares(folder: Path | None, count: int, rounds: int) -> None:
    """Measure the large jobs, and save the table after each."""
    rows, gains, forecasts = [], [], []
    header = ["work", "s on 1", f"s on {count}", f"processor s on {count}", "gain", "serial share"]
    with ExitStack() as stack:
        workers = [
            stack.enter_context(closing(Worker(OURS, ROOT, n, **NO_SPINNING))) for n in (1, count)
        ]
        for job in large_jobs(folder):
            turns = [
                [w.fit(job.entrant, job.problem, {"tol": job.tol}, math.inf) for w in workers]
                for _ in range(rounds)
            ]
            one, many = (min(each, key=lambda t: t.seconds) for each in zip(*turns, strict=True))
            share = serial_share(many, count)
            gains.append(one.seconds / many.seconds)
            forecasts.append(forecast(share))
            times = (f"{s:.2f}" for s in (one.seconds, many.seconds, many.processor_seconds))
            figures = f"{gains[-1]:.2f}x", f"{share:.0%}", f"{forecasts[-1]:.1f}x"
            rows.append([job.name.split(": ")[1], *times, *figures])
            gain, hope = geometric_mean(gains), geometric_mean(forecasts)
            save(
                "serial_share",
                f"## Large jobs on one thread and on {count}",
                markdown_table([*header, f"forecast for {FORECAST_CORES} cores"], rows),
                f"The mean gain is {gain:.2f}x "
                f"(target {GAIN_OF_LARGE_JOBS}x, {verdict(gain >= GAIN_OF_LARGE_JOBS)}).\n"
                f"The mean forecast, which is not a measurement, is {hope:.1f}x "
                f"(target {FORECAST_TARGET}x, {verdict(hope >= FORECAST_TARGET)}).",
            )
    print(saved("serial_share").read_text())


def report_gains(parts: list[str], folder: Path | None, count: int, rounds: int) -> None:
    """Measure these parts against their yardsticks."""
    rows, text_gains = [], []
    with ExitStack() as stack:
        threaded, *singles = (
            stack.enter_context(closing(Worker(OURS, ROOT, n))) for n in (count, *[1] * count)
        )
        for part in parts:
            for job in PARTS[part](folder):
                one, many, side_by_side = measure(job, singles, threaded, rounds)
                gain, yardstick = one / many, count * one / side_by_side
                least = SHARE_OF_YARDSTICK * yardstick if part == "tasks" else 1 / ALLOWED_SLOWDOWN
                times = f"{1e3 * one:.1f}", f"{1e3 * many:.1f}"
                gains = f"{gain:.2f}x", f"{yardstick:.2f}x", f"{gain / yardstick:.0%}"
                rows.append([job.name, part, *times, *gains, verdict(gain >= least)])
                text_gains += [gain] * (part == "text")
    header = ["work", "part", "ms on 1", f"ms on {count}", "gain", "yardstick", "share", "target"]
    mean = geometric_mean(text_gains) if text_gains else None
    publish(
        "threads",
        f"## One thread against {count}",
        markdown_table(header, rows),
        f"Targets: tasks reach {SHARE_OF_YARDSTICK:.0%} of the yardstick's gain; "
        f"any other fit is at most {ALLOWED_SLOWDOWN - 1:.0%} slower than on one thread.",
        f"Single fits on text gain {mean:.2f}x on average "
        f"(target {GAIN_OF_SINGLE_FITS}x, {verdict(mean >= GAIN_OF_SINGLE_FITS)})."
        if mean
        else "",
    )


def main() -> None:
    """Measure the parts that the command line names, or all."""
    parser = make_parser("benchmarks.threads", __doc__)
    choices = [*PARTS, "large"]
    parser.add_argument("--part", action="append", choices=choices, help="may be repeated")
    parser.add_argument("--threads", type=positive_int, default=cpu_count(), help="against one")
    parser.add_argument("--rounds", type=positive_int, default=3, help="turns at each count")
    arguments = parser.parse_args()
    if arguments.threads < 2:
        parser.error("a speed-up needs at least two threads")
    chosen = arguments.part or choices
    settings = arguments.data, arguments.threads, arguments.rounds
    if parts := [part for part in chosen if part in PARTS]:
        report_gains(parts, *settings)
    if "large" in chosen:
        report_serial_shares(*settings)


if __name__ == "__main__":
    main()
