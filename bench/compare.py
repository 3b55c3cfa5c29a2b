"""Runs each workload beside its peers on one CPU, checks the answers, and prints the table of docs/performance.md.

    python bench/compare.py [--rounds N] [--cpu-time] [WORKLOAD ...]

CQTRAJ_ISA chooses the instruction set. The exit status says whether all the answers agree.
"""

import argparse
import os
import statistics
import sys
import time
from typing import NamedTuple

# Before any library has counted the CPUs.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if os.environ.get("CQTRAJ_ISA") == "avx2":
    # As on a processor without AVX-512, for QuTiP's dense algebra and for the peers that run on JAX.
    os.environ.update(OPENBLAS_CORETYPE="Haswell", XLA_FLAGS="--xla_cpu_max_isa=AVX2")
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np

import contests
import cqtraj as cq
import peers
import timing


class Row(NamedTuple):
    ratio: float
    text: str
    agrees: bool


def deviation(ours: cq.Result, answers: list[peers.Means], ntraj: int) -> float:
    """Of the peer's means over all its runs from ours, in standard errors."""
    pooled = ntraj * len(answers)
    worst = 0.0
    for name in answers[0]:
        theirs = np.atleast_1d(np.mean([answer[name] for answer in answers], axis=0))
        mean, var = ours.mean[name][-len(theirs) :].real, ours.var[name][-len(theirs) :]
        # A rare outcome may not have come yet, and a peer may be off by a thousandth of the spread.
        error = np.sqrt((var + np.max(var) / ours.ntraj) * (1 / pooled + 1 / ours.ntraj + 1e-6))
        worst = np.maximum(worst, np.max(abs(theirs - mean) / error))
    return float(worst)


def rounded(number: float) -> str:
    """To two digits."""
    return f"{float(f'{number:.2g}'):,.0f}" if number >= 9.95 else f"{number:#.2g}"


def compare(name: str, rounds: int) -> Row:
    contest = contests.ALL[name]()
    trials = {peer: timing.trial(run, 0.25) for peer, run in contest.peers.items()}
    # Only those that may be the fastest take part in the rounds.
    contenders = [peer for peer in trials if trials[peer] > max(trials.values()) / 1.5]
    counts = {"cqtraj": timing.count_for(contest.ours)} | {
        peer: timing.count_for(contest.peers[peer], 0.8, trials[peer]) for peer in contenders
    }
    answers: dict[str, list] = {side: [] for side in counts}
    runs = {"cqtraj": contest.ours, **contest.peers}
    noting = {side: lambda ntraj, side=side: answers[side].append(runs[side](ntraj)) for side in counts}
    speeds = timing.take_turns(noting, rounds, counts)
    rates = trials | {side: statistics.median(speeds[side]) for side in counts}
    print(f"{name}: {rates['cqtraj']:,.1f}/s")
    sigmas = {}
    for peer in sorted(trials, key=rates.__getitem__, reverse=True):
        if peer not in contenders:
            counts[peer] = timing.count_for(runs[peer], 0.4, trials[peer])
            answers[peer] = [runs[peer](counts[peer])]
        ratio = timing.ratio(speeds["cqtraj"], speeds.get(peer, [trials[peer]] * rounds))
        line = f"  {peer:22}{rates[peer]:>12,.1f}/s   ratio {ratio:24}"
        # A few trajectories say too little of a mean.
        if answers[peer][0] and counts[peer] * len(answers[peer]) >= 8:
            sigmas[peer] = deviation(answers["cqtraj"][0], answers[peer], counts[peer])
            line += f"{'agrees' if sigmas[peer] < 5 else 'DISAGREES'} ({sigmas[peer]:.1f} standard errors)"
        print(line, flush=True)
    best = max(contenders, key=rates.__getitem__)
    ratio = statistics.median(a / b for a, b in zip(speeds["cqtraj"], speeds[best], strict=True))
    speed, lead = map(rounded, (rates["cqtraj"], ratio))
    verdict = f"**{lead}**, a loss" if ratio < 0.995 else lead
    text = f"| {name} | {contest.words} | {speed} | {best} | {verdict} |"
    return Row(ratio, text, all(value < 5 for value in sigmas.values()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", choices=[[], *contests.ALL], metavar="WORKLOAD")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that has other work to do")
    options = parser.parse_args()
    if options.cpu_time:
        timing.clock = time.process_time
    print(f"cqtraj {cq.__version__} with {cq.build_info()['instruction_set']}; medians of {options.rounds} rounds")
    rows = [compare(name, options.rounds) for name in options.workloads or contests.PUBLISHED]
    print("\n| Workload | What it is | Trajectories a second | Fastest peer | Our speed over the peer's |")
    print("|---" * 5 + "|")
    print(*(row.text for row in sorted(rows)), sep="\n")
    return 0 if all(row.agrees for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
