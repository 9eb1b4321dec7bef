"""Strong and weak scaling over worker counts, and a check that they all compute the same.

    python launch/scaling.py --data SHARDS --workers 1 2
    ray job submit -- python launch/scaling.py --dataset comment --gpus 1 2 4 8

Writes scaling.md, scaling.json and scaling.png. The exit status is 1 if the worker counts disagree.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tncn_dist.cli import Parser, add_setting_arguments, settings_of
from tncn_dist.data.manifest import Manifest
from tncn_dist.driver import launch, paths
from tncn_dist.driver.plan import make_plan
from tncn_dist.driver.probe import get_ready
from tncn_dist.errors import RunError, exit_status_of
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job
from tncn_dist.scaling import output, trials

WORKLOAD = {
    "batch_size": "global batches of the strong tests",
    "weak_batch_size": "events a worker and step in the weak test; 0 leaves it out",
    "train_events": "most timed training events a test; 0 is 100 steps or 64,000 events, whichever is more",
    "eval_events": "most timed validation events",
    "history_events": "use only this many training events as history; 0 is all",
    "warm_batches": "untimed batches a worker, before each test",
    "rounds": "launches of each worker count, in turns; the median counts",
}


def build_parser() -> Parser:
    parser = Parser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", metavar="SHARDS", help="a folder or URI that `tncn prepare` wrote")
    parser.add_argument("--dataset", metavar="NAME", help="a TGB data set; prepared if need be")
    parser.add_argument("--tgb-root", metavar="ROOT", help="where TGB's downloads lie (default: datasets)")
    parser.add_argument("--config", metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--out", metavar="FOLDER", help="for the results (default: a new one in runs)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in --out")
    counts = parser.add_mutually_exclusive_group(required=True)
    counts.add_argument("--gpus", type=int, nargs="+", metavar="N", help="counts of CUDA workers")
    counts.add_argument("--workers", type=int, nargs="+", metavar="N", help="counts of CPU workers")
    parser.add_argument("--threads", type=int, default=0, metavar="N", help="CPU threads a worker")
    parser.add_argument("--wait", type=float, default=0, metavar="SECONDS", help="for an autoscaler")
    for field in fields(trials.Workload):
        parser.add_argument(
            f"--{field.name.replace('_', '-')}",
            type=int,
            nargs="+" if field.name == "batch_size" else None,
            default=field.default,
            metavar="N",
            help=f"{WORKLOAD[field.name]} (default: %(default)s)",
        )
    add_setting_arguments(parser, ["model", "cn_hops", "protocol", "seed", "strategy"])
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    flags = vars(build_parser().parse_args(argv))
    workload = trials.Workload(**{name: flags.pop(name) for name in WORKLOAD})
    args, display = argparse.Namespace(**flags), Display()
    counts = args.gpus or args.workers
    resources = launch.resources_of(max(args.workers or [0]), max(args.gpus or [0]), args.threads, args.wait)
    plan = make_plan(args.data, None, args.dataset, args.config, settings_of(args), None, False)
    trials.check_request(plan.config, workload, counts)
    launch.check_extras(plan.config, resources)
    out = paths.output_folder(args.out) if args.out else paths.fresh_run_folder("scaling")
    output.check_target(out, args.overwrite)
    if plan.to_prepare is None:  # refuse a stream that is too short before the cluster starts
        trials.plan_trials(Manifest.load(plan.data), plan.config, workload, counts)
    with launch.cluster(resources):
        get_ready(plan, resources, args.tgb_root, display)
        results = trials.run(Job(plan.data.uri, out.uri, plan.config), workload, counts, resources, display)
    print(output.table(results), f"results in {out}", sep="\n")
    if results["agrees"] is False:
        raise RunError(output.verdict(results))


if __name__ == "__main__":
    sys.exit(exit_status_of(main))
