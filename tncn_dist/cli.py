"""The `tncn` command: flags in, calls of the Python API, figures out."""

import argparse
import json
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import tncn_dist
from data_prep import cli as prepare_cli
from data_prep.edgelist import flags
from tncn_dist.config.loading import parse_assignments
from tncn_dist.errors import UserError, exit_status_of
from tncn_dist.runs.display import result_lines

#: Flags that are short for a config key.
SHORT_FOR = {
    "model": (
        "model.name",
        "tncn, tncn-plus, tgn, jodie, dyrep, edgebank, recency, or your package.module:Class",
    ),
    "cn_hops": ("model.cn_hops", "common neighbours: none, 1, 0-1, 0-2, or pairs such as '0,1 1,3'"),
    "protocol": ("protocol", "official or ns"),
    "epochs": ("train.epochs", "most epochs"),
    "batch_size": ("train.batch_size", "events a step, over all workers together"),
    "seed": ("seed", "seed of weights, negatives and dropout"),
    "strategy": ("engine.strategy", "ddp or deepspeed"),
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # so that a new flag never breaks an old command

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    def command() -> None:
        args = build_parser().parse_args(argv)
        args.action(args)

    return exit_status_of(command)


def build_parser() -> Parser:
    parser = Parser(prog="tncn", description="Train TNCN on an event stream, and predict its next links.")
    parser.add_argument("--version", action="version", version=tncn_dist.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, add_arguments, action, purpose in (
        (
            "prepare",
            prepare_cli.add_arguments,
            _prepare,
            "turn a TGB data set or an edge list into shards",
        ),
        ("train", _train_arguments, _train, "train, validate and test a model"),
        ("evaluate", _evaluate_arguments, _evaluate, "score a run again, or on newer events"),
        ("predict", _predict_arguments, _predict, "score pairs, or list a source's likeliest destinations"),
        ("report", _report_arguments, _report, "write one HTML page about one or more runs"),
        ("check", _check_arguments, _check, "test a model of your own for pair purity, leaks and more"),
        ("doctor", _doctor_arguments, _doctor, "check the workers, and time a short run on them"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        add_arguments(command)
        command.set_defaults(action=action)
    return parser


def add_resource_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run (by default on the CPU, in this process)")
    group.add_argument("--gpus", type=int, default=0, metavar="N", help="CUDA workers on Ray, with NCCL")
    group.add_argument("--workers", type=int, default=0, metavar="N", help="CPU workers on Ray, with Gloo")
    group.add_argument("--threads", type=int, default=0, metavar="N", help="CPU threads a worker")
    group.add_argument(
        "--wait", type=float, default=0, metavar="SECONDS", help="time that an autoscaler gets"
    )


def add_setting_arguments(parser: argparse.ArgumentParser, flags: Sequence[str] = tuple(SHORT_FOR)) -> None:
    group = parser.add_argument_group("settings (docs/configuration.md)")
    for flag in flags:
        group.add_argument(f"--{flag.replace('_', '-')}", help=SHORT_FOR[flag][1])
    group.add_argument(
        "--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help="any config key"
    )


def settings_of(args: argparse.Namespace) -> dict[str, Any]:
    short = {
        key: vars(args)[flag] for flag, (key, _) in SHORT_FOR.items() if vars(args).get(flag) is not None
    }
    return short | parse_assignments(args.set)


def _resources(args: argparse.Namespace) -> dict[str, Any]:
    return {name: vars(args)[name] for name in ("gpus", "workers", "threads", "wait")}


def _prepare(args: argparse.Namespace) -> None:
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    try:
        prepare_cli.run(args)
    finally:
        signal.signal(signal.SIGTERM, before)


def _train_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", metavar="SHARDS", help="a folder or URI that `tncn prepare` wrote")
    parser.add_argument(
        "--dataset", metavar="NAME", help="a TGB data set with its config; prepared if need be"
    )
    parser.add_argument("--tgb-root", metavar="ROOT", help="where TGB's downloads lie (default: datasets)")
    parser.add_argument("--out", metavar="RUN", help="the run's folder or URI (default: a new one in runs)")
    parser.add_argument("--resume", action="store_true", help="continue the run in --out, if there is one")
    parser.add_argument(
        "--init-from", metavar="RUN", help="start from the weights and settings of a run or a saved model"
    )
    parser.add_argument("--config", metavar="FILE", help="a YAML file of settings")
    parser.add_argument(
        "--seeds", type=int, nargs="+", metavar="N", help="a run for each; mean and deviation"
    )
    add_resource_arguments(parser)
    add_setting_arguments(parser)


def _train(args: argparse.Namespace) -> None:
    given = {
        name: vars(args)[name] for name in ("data", "out", "dataset", "tgb_root", "config", "seeds", "resume")
    }
    from tncn_dist.data.storage import Folder

    results = tncn_dist.train(
        **given, init_from=args.init_from, settings=settings_of(args), **_resources(args)
    )
    print(*result_lines(results), f"results in {Folder.at(results['run']) / 'results.json'}", sep="\n")


def _evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--run", required=True, help="a finished run")
    parser.add_argument("--data", metavar="SHARDS", help="the run's shards if moved, or a longer stream's")
    parser.add_argument("--events", metavar="FILE", help="score this file's newer events")
    parser.add_argument(
        "--all-nodes", action="store_true", help="also rank among all nodes, beside the untrained rules"
    )
    parser.add_argument(
        "--queries", metavar="N", help="events a split that it asks about, or all (default: 2000)"
    )
    parser.add_argument("--query-seed", type=int, metavar="N", help="seed of that sample (default: 0)")
    parser.add_argument("--json", action="store_true", help="print all figures as JSON")
    add_resource_arguments(parser)
    parser.add_argument("--model", metavar="MODULE:CLASS", help="the run's model again, if it is your own")
    add_setting_arguments(parser, ["protocol"])
    flags.add_arguments(parser)


def _evaluate(args: argparse.Namespace) -> None:
    from tncn_dist.runs.verdicts import comparison_lines

    names = ("data", "events", "all_nodes", "queries", "query_seed")
    given = {name: vars(args)[name] for name in names} | vars(flags.options_from(args))
    results = tncn_dist.evaluate(args.run, settings=settings_of(args), **given, **_resources(args))
    print(json.dumps(results) if args.json else "\n".join(result_lines(results) + comparison_lines(results)))


def _predict_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Lists (--source, --all-sources) report the next-link score: who is next among all nodes, at a time "
        "that is not known. --pairs reports the link score, by which validation and test rank a pair at a "
        "given time. The two differ in tncn-plus. For the next-link score of given pairs, use --candidates."
    )
    ids: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "ID"}
    parser.add_argument("--run", required=True, help="a finished run, or a saved model")
    asked = parser.add_mutually_exclusive_group().add_argument
    asked("--source", **ids, help="list these sources' destinations")
    asked("--all-sources", action="store_true", help="write every source's list to a Parquet file")
    asked("--pairs", metavar="FILE", help="score this file's pairs: source, destination, optional time")
    asked("--embeddings", action="store_true", help="write every node's embedding to a Parquet file")
    parser.add_argument("--at", metavar="TIME", help="time of the link score (default: the latest event's)")
    parser.add_argument(
        "--unknown",
        choices=["error", "new"],
        default="error",
        help="`new` takes an unknown id for a node without history",
    )
    parser.add_argument("--device", default="cpu", help="cpu, or a GPU such as cuda:0")
    parser.add_argument("--model", metavar="MODULE:CLASS", help="the run's model again, if it is your own")
    parser.add_argument("--out", metavar="FILE", help="a new .csv or .parquet file (default: CSV on stdout)")

    add = parser.add_argument_group("lists").add_argument
    add("--top-k", type=int, default=10, metavar="K", help="destinations a source (default: 10)")
    add("--approximate", action="store_true", help="score a shortlist, not every node")
    add("--exclude-source", action="store_true", help="leave out the source itself")
    add("--exclude-past", action="store_true", help="leave out the source's past destinations")
    add("--exclude", **ids, help="leave out these destinations")
    add("--candidates", **ids, help="rank only these destinations")

    add = parser.add_argument_group("newer events").add_argument
    add("--events", metavar="FILE", help="newer events to take in first")
    add("--late", choices=["error", "now"], default="error", help="`now` moves a late event to the present")
    add("--max-pairs", type=int, metavar="N", help="slots that the pair table may grow to")
    add("--save", metavar="FOLDER", help="save the model, with those events, to a new folder")
    add("--overwrite", action="store_true", help="let --save replace a saved model")
    add_resource_arguments(parser)
    flags.add_arguments(parser)


def _predict(args: argparse.Namespace) -> None:
    from tncn_dist.predict import output, saved

    names = ("approximate", "exclude_source", "exclude_past", "exclude", "candidates")
    lists, common = {name: vars(args)[name] for name in names}, {"at": args.at, "unknown": args.unknown}
    _refuse_idle_flags(args, names)
    whole = "--all-sources" if args.all_sources else "--embeddings" if args.embeddings else None
    output.check_target(args.out, parquet_for=whole)
    if args.save:
        saved.check_target(args.save, args.overwrite)
    options = flags.options_from(args)
    if not (args.events or args.pairs):
        options.refuse_node_tables("a loaded model keeps the node features that it was trained with")
    reading = vars(options)
    model = tncn_dist.load(args.run, device=args.device, model=args.model, max_pairs=args.max_pairs)
    if args.events:
        model.observe(args.events, unknown=args.unknown, late=args.late, **reading)
    if args.pairs:
        output.write(model.score_pairs(args.pairs, **common, **reading), args.out)
    elif args.source:
        output.write(model.top_k(args.source, args.top_k, **common, **lists), args.out)
    elif args.all_sources:
        model.write_top_k(args.out, args.top_k, **common, **lists, **_resources(args))
    elif args.embeddings:
        output.write(model.embeddings(), args.out)
    if args.save:  # last, so that a command that failed can be repeated
        model.save(args.save, overwrite=args.overwrite)


def _refuse_idle_flags(args: argparse.Namespace, of_lists: Sequence[str]) -> None:
    answers = args.source or args.all_sources or args.pairs or args.embeddings
    if not (answers or args.save):
        raise UserError("one of --source, --all-sources, --pairs, --embeddings and --save is required")
    for names, is_used, needed in (
        (of_lists, args.source or args.all_sources, "--source or --all-sources"),
        (_resources(args), args.all_sources, "--all-sources"),
        (["out"], answers, "--source, --all-sources, --pairs or --embeddings"),
        (["overwrite"], args.save, "--save"),
    ):
        for name in names:
            if vars(args)[name] and not is_used:
                raise UserError(f"--{name.replace('_', '-')} needs {needed}")


def _check_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, help="package.module:Class, or a shipped model")
    parser.add_argument("--data", metavar="SHARDS", help="check it with as many features as these have")
    parser.add_argument("--config", metavar="FILE", help="a YAML file of settings")
    add_setting_arguments(parser, [])


def _check(args: argparse.Namespace) -> None:
    tncn_dist.check(args.model, data=args.data, config=args.config, settings=parse_assignments(args.set))


def _report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN")
    parser.add_argument("--out", metavar="FILE", help="the page (default: report.html in the first run)")


def _report(args: argparse.Namespace) -> None:
    from tncn_dist.report.page import write_report

    print(write_report(args.runs, args.out))


def _doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--steps", type=int, metavar="N", help="timed steps (default: 100 on GPUs, else 10); 0 only probes"
    )
    parser.add_argument(
        "--scratch", default=".", metavar="FOLDER", help="a folder or URI that all nodes see, for a moment"
    )
    add_resource_arguments(parser)
    add_setting_arguments(parser, ["model", "cn_hops", "protocol", "batch_size"])


def _doctor(args: argparse.Namespace) -> None:
    from tncn_dist.data.home import output_folder
    from tncn_dist.driver.launch import resources_of
    from tncn_dist.scaling import doctor

    doctor.run(resources_of(**_resources(args)), settings_of(args), args.steps, output_folder(args.scratch))


if __name__ == "__main__":
    sys.exit(main())
