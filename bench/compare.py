"""Runs the workloads beside Numba, QuTiP and Dynamiqs on one CPU, checks the answers, and prints the ratios.

    python bench/compare.py [--rounds N] [WORKLOAD ...]

CQTRAJ_ISA chooses the instruction set. The exit status says whether all the answers agree.
"""

import argparse
import os
import statistics
import sys

# Before any library has counted the CPUs.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np

import cqtraj as cq
import peers
import timing
import workloads


def deviation(ours: cq.Result, answers: list[dict[str, float]], ntraj: int) -> float:
    """Of the peer's mean over all its runs from ours, in standard errors."""
    scale = np.sqrt(1 / (ntraj * len(answers)) + 1 / ours.ntraj)
    return max(
        abs(np.mean([answer[name] for answer in answers]) - ours.mean[name][-1]) / (scale * np.sqrt(ours.var[name][-1]))
        for name in answers[0]
    )


def compare(name: str, rounds: int) -> bool:
    workload, others = workloads.ALL[name](), peers.PEERS[name]()
    trials = {peer: timing.trial(run) for peer, run in others.items()}
    # Of a library's methods, only those that may be its fastest take part in the rounds.
    best = {peer.split()[0]: trials[peer] for peer in sorted(trials, key=trials.__getitem__)}
    contenders = [peer for peer in others if trials[peer] > best[peer.split()[0]] / 1.5]
    counts = {"cqtraj": timing.count_for(workload.run)} | {
        peer: timing.count_for(others[peer], speed=trials[peer]) for peer in contenders
    }
    answers: dict[str, list[dict[str, float]]] = {peer: [] for peer in contenders}
    noting = {peer: lambda ntraj, peer=peer: answers[peer].append(others[peer](ntraj)) for peer in contenders}
    speeds = timing.take_turns({"cqtraj": workload.run, **noting}, rounds, counts)
    ours = workload.run(counts["cqtraj"])
    print(f"{name}: {statistics.median(speeds['cqtraj']):,.0f}/s")
    deviations = {peer: deviation(ours, answers[peer], counts[peer]) for peer in contenders}
    for peer, sigmas in deviations.items():
        speed, ratio = statistics.median(speeds[peer]), timing.ratio(speeds["cqtraj"], speeds[peer])
        verdict = "agrees" if sigmas < 5 else "DISAGREES"
        print(f"  {peer:13}{speed:>10,.1f}/s   ratio {ratio:24}{verdict} ({sigmas:.1f} standard errors)", flush=True)
    for peer in others.keys() - contenders:
        print(f"  {peer:13}{trials[peer]:>10,.1f}/s   in one short trial")
    return max(deviations.values()) < 5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", choices=[[], *workloads.ALL], metavar="WORKLOAD")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print(f"cqtraj {cq.__version__} with {cq.build_info()['instruction_set']}; medians of {options.rounds} rounds")
    agreements = [compare(name, options.rounds) for name in options.workloads or workloads.ALL]
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
