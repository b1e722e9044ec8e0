"""Time cdlearn against its peers at equal accuracy."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from joblib import cpu_count

from benchmarks import RESULTS, report
from benchmarks.cli import make_parser, positive_int
from benchmarks.families import all_families
from benchmarks.family import OURS, Case, Entrant, Family
from benchmarks.race import contenders, standing, time_in_turn
from benchmarks.runners import Workers
from benchmarks.search import Search
from benchmarks.timing import n_bytes, streaming_seconds
from benchmarks.trials import TrialLog

LARGE_BYTES = 2**25
OTHER = "other checkout"


def choose_entrants(family: Family, workers: Workers, arguments: Namespace) -> list[Entrant]:
    """Return ours, and the other checkout or the wanted peers that are installed."""
    ours, *peers = family.entrants
    if arguments.against:
        return [ours, replace(ours, name=OTHER, checkout=arguments.against.resolve())]
    peers = [peer for peer in peers if not arguments.peer or peer.name in arguments.peer]
    if absent := [peer.name for peer in peers if workers.version(peer) is None]:
        print(f"{family.name}: NOT INSTALLED: {', '.join(absent)}", file=sys.stderr)
    return [ours, *(peer for peer in peers if peer.name not in absent)]


def left_out(search: Search) -> list[str]:
    """Return the peers that could enter the case, but were not tried with all their options."""
    return [
        peer.name
        for peer in search.family.entrants[1:]
        if not all(search.trials(peer, options) for options in peer.options(search.problem))
    ]


def run_case(family: Family, case: Case, workers: Workers, arguments: Namespace) -> dict[str, Any]:
    """Search and time one case."""
    print(f"{family.name}: {case.name}", file=sys.stderr, flush=True)
    problem = case.load(arguments.data)
    log = TrialLog(arguments.cache, f"{family.name}-{case.name}", problem, arguments.redo_search)
    search = Search(
        family,
        case,
        problem,
        choose_entrants(family, workers, arguments),
        workers,
        log,
        n_threads=arguments.threads,
        our_threads=1 if arguments.search_only else arguments.threads,
        limit=arguments.limit,
        is_frozen=arguments.no_search,
    )
    search.run(with_ours=not arguments.search_only)
    entries, streaming = contenders(search), None
    if not arguments.search_only:
        time_in_turn(search, entries, arguments.rounds)
        if n_bytes(problem.data.X) > LARGE_BYTES:
            streaming = streaming_seconds(problem.data.X)
    workers.unload()
    shown = search.peers if arguments.search_only else search.entrants
    return {
        "title": problem.data.label(case.name),
        "accuracy": family.accuracy,
        "streaming_seconds": streaming,
        "left_out": [] if arguments.against else left_out(search),
        "entrants": {entrant.name: standing(search, entrant, entries) for entrant in shown},
    }


def run_family(family: Family, cases: list[Case], workers: Workers, arguments: Namespace) -> None:
    """Run some cases of a family, saving each outcome as it comes, and print them."""
    header = {
        "target": (1, 1) if arguments.against else family.target,
        "n_cases": len(family.cases),
    }
    outcomes = {}
    for case in cases:
        outcomes[case.name] = run_case(family.for_case(case), case, workers, arguments)
        results = report.read(arguments.results)
        known = results.get(family.name, {}).get("cases", {}) | outcomes
        ordered = {case.name: known[case.name] for case in family.cases if case.name in known}
        report.write(arguments.results, results | {family.name: header | {"cases": ordered}})
    print(report.family_report(family.name, header | {"cases": outcomes}), flush=True)


def _parser(families: dict[str, Family]) -> ArgumentParser:
    parser = make_parser("benchmarks", __doc__)
    add, either = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--family", action="append", choices=families, help="may be repeated")
    add("--case", action="append", metavar="NAME", help="imdb/20, or imdb for all its cases")
    add("--peer", action="append", metavar="NAME", help="race only this peer; may be repeated")
    add("--against", type=Path, metavar="PATH", help="race only this built checkout of cdlearn")
    add("--rounds", type=positive_int, default=3, help="turns each entrant gets")
    add("--threads", type=positive_int, default=cpu_count(), help="cores for each entrant")
    add("--limit", type=positive_int, default=120, help="processor seconds allowed for a fit")
    either("--search-only", action="store_true", help="fill the cache, and time nothing")
    either("--no-search", action="store_true", help="race only the peers that the cache has")
    add("--redo-search", action="store_true", help="forget the cached trials")
    add("--cache", type=Path, default=RESULTS / "trials", metavar="DIR", help="of the trials")
    add("--results", type=Path, metavar="FILE", help="the JSON file that the outcomes join")
    return parser


def main() -> None:
    """Run what the command line asks for."""
    families = all_families()
    parser = _parser(families)
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / OURS / "__init__.py").exists():
        parser.error(f"{arguments.against} is not a checkout of cdlearn")
    if arguments.no_search and arguments.redo_search:
        parser.error("--no-search needs the trials that --redo-search forgets")
    kind = "search" if arguments.search_only else "against" if arguments.against else "speed"
    arguments.results = arguments.results or RESULTS / f"{kind}.json"

    chosen = [families[name] for name in arguments.family or families]
    cases = {name for family in chosen for case in family.cases for name in _names(case)}
    contests = [family.for_case(case) for family in chosen for case in family.cases]
    peers = {entrant.name for contest in contests for entrant in contest.entrants[1:]}
    for asked, known in (arguments.case, cases), (arguments.peer, peers):
        if unknown := set(asked or ()) - known:
            parser.error(f"unknown name {min(unknown)}: choose from {sorted(known)}")
    wanted = set(arguments.case or cases)
    with closing(Workers()) as workers:
        for family in chosen:
            if selected := [case for case in family.cases if _names(case) & wanted]:
                run_family(family, selected, workers, arguments)


def _names(case: Case) -> set[str]:
    return {case.name, case.name.split("/")[0]}


if __name__ == "__main__":
    main()
