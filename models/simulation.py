"""Repeat the paper's simulation study, and print our errors beside its own.

Each finished trial is appended to a results file, and a later run resumes from it. The tables
cover every trial in that file.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .report import describe
from .trials import REPLICATES, NotResults, Trial, append_result, plan, read_results, run_trials


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m models.simulation", description=__doc__)
    size, where = parser.add_mutually_exclusive_group(), parser.add_mutually_exclusive_group()
    size.add_argument(
        "--quick", action="store_true", help="one trial of the two main graphs, at N = 30 and 100"
    )
    size.add_argument(
        "--trials", type=count, default=50, help="trials in each cell (default: the paper's 50)"
    )
    parser.add_argument(
        "--other-trials",
        type=count,
        metavar="TRIALS",
        help="another number for the random graph, the short range and the Wendland fit",
    )
    parser.add_argument(
        "--replicates",
        type=int,
        nargs="+",
        choices=REPLICATES,
        metavar="N",
        help="run only these of 10, 30, 50 and 100",
    )
    where.add_argument("--workers", type=count, metavar="K", help="start K local Dask workers")
    where.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="use a running Dask cluster, whose one-thread workers can import this directory",
    )
    where.add_argument("--report", action="store_true", help="run nothing; print what is finished")
    parser.add_argument(
        "--results",
        type=Path,
        default=Path("output/simulation.jsonl"),
        metavar="FILE",
        help="default: %(default)s",
    )
    return parser


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser().parse_args(arguments)
    if options.quick:
        trials = plan(1, options.other_trials or 0, options.replicates or (30, 100))
    else:
        others = options.other_trials or options.trials
        trials = plan(options.trials, others, options.replicates or REPLICATES)
    try:
        results = read_results(options.results)
        left = [] if options.report else [trial for trial in trials if trial not in results]
        for k, result in enumerate(run_trials(left, options.scheduler, options.workers), 1):
            append_result(options.results, result)
            results[trial := Trial.of(result)] = result
            print(f"{k} of {len(left)}: {trial.case}, N = {trial.replicates}", file=sys.stderr)
    except (OSError, NotResults) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(f"Stopped. The same command resumes from {options.results}.")
    if not results:
        sys.exit(f"{options.results} has no finished trial. Run the study without --report.")
    print(describe(list(results.values())))


if __name__ == "__main__":
    main()
