"""Time cdlearn against its peers at equal accuracy."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks import RESULTS
from benchmarks.cli import make_parser, positive_int
from benchmarks.datasets import n_bytes
from benchmarks.families import all_families
from benchmarks.family import Case, Family
from benchmarks.race import Race
from benchmarks.report import Outcome, report
from benchmarks.runners import Runner, make_runner
from benchmarks.timing import streaming_seconds
from benchmarks.trials import TrialLog

LARGE_BYTES = 2**25


def run_case(
    family: Family, case: Case, runners: Sequence[Runner], arguments: Namespace
) -> Outcome:
    """Search and time one case."""
    print(f"{family.name}: {case.name}", file=sys.stderr, flush=True)
    problem = case.load(arguments.data)
    name = f"{family.name}-{case.name}"
    log = TrialLog(arguments.cache, name, problem, arguments.redo_search)
    race = Race(family, case, problem, runners, log)
    standings = race.search()
    race.time(standings, arguments.only or list(standings), arguments.rounds)
    X = problem.data.X
    streaming = streaming_seconds(X) if n_bytes(X) > LARGE_BYTES else None
    return Outcome(problem.data.label(case.name), race.best, standings, streaming)


def run_family(family: Family, cases: Sequence[Case], arguments: Namespace) -> None:
    """Run some cases of a family and report them."""
    with ExitStack() as stack:
        runners = [stack.enter_context(closing(make_runner(e))) for e in family.entrants]
        present = [runner for runner in runners if runner.version is not None]
        outcomes = [run_case(family, case, present, arguments) for case in cases]
    report(family, outcomes, {r.entrant.name: r.version for r in runners})


def main() -> None:
    """Run what the command line asks for."""
    families = all_families()
    parser = make_parser("benchmarks", __doc__)
    add = parser.add_argument
    add("--family", action="append", choices=families, help="may be repeated")
    add(
        "--case",
        action="append",
        metavar="NAME",
        help="imdb/20, or imdb for all its cases",
    )
    add("--only", action="append", metavar="ENTRANT", help="time only this entrant")
    add("--rounds", type=positive_int, default=3, help="turns each entrant gets")
    add("--redo-search", action="store_true", help="forget the peers' cached trials")
    add(
        "--cache",
        type=Path,
        default=RESULTS / "trials",
        metavar="DIR",
        help="where those trials are kept",
    )
    arguments = parser.parse_args()

    chosen = [families[name] for name in arguments.family or families]
    cases = {name for f in chosen for case in f.cases for name in _names(case)}
    entrants = {entrant.name for f in chosen for entrant in f.entrants}
    for asked, known in (arguments.case, cases), (arguments.only, entrants):
        if unknown := set(asked or ()) - known:
            parser.error(f"unknown name {min(unknown)}: choose from {sorted(known)}")
    wanted = set(arguments.case or cases)
    for family in chosen:
        if selected := [case for case in family.cases if _names(case) & wanted]:
            run_family(family, selected, arguments)


def _names(case: Case) -> set[str]:
    return {case.name, case.name.split("/")[0]}


if __name__ == "__main__":
    main()
