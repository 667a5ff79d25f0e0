"""The `orchestrate` command. Each command imports what it needs, so that the quick ones stay quick."""

import argparse
import gc
import os
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.common.hash_seed import restart_with_fixed_hash_seed
from orchestrator.common.progress import Progress, printable
from orchestrator.errors import ExperimentError

if TYPE_CHECKING:
    from orchestrator.config.request import Request
    from orchestrator.store.folder import Folder
    from orchestrator.workflow.runner import Finished

EXAMPLES = """\
examples:
  orchestrate init my_study
  orchestrate run experiment=pascal engine=baseline,tree,merge
  orchestrate run staffing.yaml replications=500
  orchestrate run model=clinic.py:clinic params.doctors=2,3,4

exit status: 0 done, 1 failed replications or verification, 2 bad input, 130 interrupted"""


def _shown_path(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _print_results(folder: "Folder", summary: Any) -> None:
    from orchestrator.common.console import print_blocks
    from orchestrator.features.conclusions import answer_blocks
    from orchestrator.summary.blocks import performance_blocks

    with suppress(BrokenPipeError):  # The report and MLflow are still to be written.
        print_blocks([*answer_blocks(folder, summary), *performance_blocks(folder)])
        sys.stdout.flush()


def _close(finished: "Finished") -> int:
    """Prints the end of a run's output, and returns its exit status."""
    from orchestrator.features.conclusions import verdicts

    folder = finished.folder
    if failed := sum(map(folder.failed, folder.engines)):
        first = next(folder.parts("failures")).slice(0, 1).to_pylist()[0]
        print(f"Missing: {failed:,} failed, which may bias the means. To see one again:")
        print(
            f"  orchestrate replay {_shown_path(folder.path)} point={first['point']} replication={first['replication']}"
        )
    stage = folder.upstream()
    while stage:
        failed, stage = failed + sum(map(stage.failed, stage.engines)), stage.upstream()
    for verdict in verdicts(folder):
        failed += verdict.has_failed
        print(printable(verdict.text))
    print(printable(f"Results: {_shown_path(folder.path)}"))
    if folder.config.report:
        print(printable(f"Report:  {_shown_path(folder.path / 'report.html')}"))
    if finished.tracking:
        print(f"MLflow:  {finished.tracking}")
    return int(bool(failed))


def _request(options: argparse.Namespace) -> "Request":
    """What the arguments of `run` or `profile` ask for."""
    from orchestrator.config.request import Request
    from orchestrator.loading.scripts import refuse_notebook

    words = [each for each in options.arguments if not each.startswith("~") or each.startswith("~/")]
    files = [each for each in words if "=" not in each or (each.endswith((".yaml", ".yml")) and os.path.isfile(each))]
    for file in files:
        refuse_notebook(file)
    if len(files) > 1 or (files and ".py" in files[0] and not files[0].endswith((".yaml", ".yml"))):
        way_out = "Write KEY=VALUE, without spaces."
        if ".py" in files[0]:
            model = files[0] if ":" in files[0] else f"{files[0]}:NAME"
            way_out = f"Write model={model}."
        raise ExperimentError(f"'{files[-1]}' is neither an override nor the one experiment file. {way_out}")
    file = Path(files[0]).expanduser() if files else None
    return Request(file, [each for each in options.arguments if each not in files])


def _run(options: argparse.Namespace) -> int:
    from engines import notes
    from orchestrator.common.command_text import shell_command
    from orchestrator.workflow import commands

    reporter = Progress(on_results=_print_results, command=shell_command("run", options.arguments))
    with notes.listening(reporter.note):
        request = _request(options)
        if options.cfg:
            from orchestrator.cli.listing import print_config

            print_config(request, options.resolve)
            return 0
    return _close(commands.run(request, reporter))


def _profile(options: argparse.Namespace) -> int:
    from engines import notes
    from orchestrator.cli.profile import profile

    reporter = Progress()
    with notes.listening(reporter.note):
        return profile(_request(options), reporter)


def _verify(options: argparse.Namespace) -> int:
    from orchestrator.cli.verify import verify

    return verify(options.arguments, _print_results, _close)


def _resume(options: argparse.Namespace) -> int:
    from orchestrator.common.command_text import shell_command
    from orchestrator.workflow import commands

    # Without overrides, it adds nothing to the command that began the run.
    command = shell_command("resume", [options.folder, *options.arguments]) if options.arguments else None
    reporter = Progress(on_results=_print_results, command=command)
    return _close(commands.resume(options.folder, options.arguments, reporter))


def _status(options: argparse.Namespace) -> int:
    from orchestrator.cli.printing import print_status
    from orchestrator.common.console import print_blocks
    from orchestrator.store.folder import Folder
    from orchestrator.summary.blocks import summary_blocks
    from orchestrator.summary.estimates import current_summary

    folder = Folder(options.folder)
    if folder.engines:
        print_blocks(summary_blocks(folder, current_summary(folder), folder.labels))
    elif stage := folder.upstream():
        print(f"The last stage has not begun. `orchestrate status {_shown_path(stage.path)}` shows the one before.")
    print_status(folder)
    return 0


def _track(options: argparse.Namespace) -> int:
    from orchestrator.workflow import commands

    print(f"MLflow:  {commands.track(options.folder, options.arguments, Progress())}")
    return 0


def _report(options: argparse.Namespace) -> int:
    from orchestrator.workflow import commands

    print(printable(f"Report:  {_shown_path(commands.report(options.folder, Progress()))}"))
    return 0


def _export(options: argparse.Namespace) -> int:
    from orchestrator.report.export import export

    print(printable(f"Workbook: {_shown_path(export(options.folder, options.file, Progress()))}"))
    return 0


def _init(options: argparse.Namespace) -> int:
    from orchestrator.cli.starter import FILES, SCHEMA, write_project

    write_project(folder := Path(options.folder).expanduser())
    print(printable(f"Wrote {' and '.join(FILES)}, with {SCHEMA} for your editor. Run them with:"))
    print(printable(f"  orchestrate run {shlex.quote(str(folder / FILES[-1]))}"))
    return 0


def _replay(options: argparse.Namespace) -> int:
    from orchestrator.cli.printing import print_collected
    from orchestrator.workflow import commands

    collector = commands.replay(options.folder, options.arguments, Progress())
    for failure in collector.failures:
        print(printable(failure.traceback), file=sys.stderr)
    print_collected(collector)
    return int(bool(collector.failures))


def _list(options: argparse.Namespace) -> int:
    from orchestrator.cli import listing

    if options.model:
        listing.print_parameters(options.model.removeprefix("model="))
    else:
        listing.print_catalogue()
    return 0


def _ui(options: argparse.Namespace) -> int:
    from orchestrator.common.signals import interruptible
    from orchestrator.tracking.ui import serve
    from orchestrator.workflow import commands

    with interruptible():
        uri, start = commands.store_to_browse(options.arguments)
        serve(uri, start, options.port, not options.no_browser)
    return 0


def _scrubbed(text: str, arguments: Sequence[str] | None) -> str:
    """An error without the credentials of any URI, which a mistyped argument would bring into it."""
    from orchestrator.common.credentials import scrubbed

    for argument in sys.argv[1:] if arguments is None else arguments:
        if match := re.search(r"[\w+.-]+://.*", argument):
            text = scrubbed(text, match[0])
    return scrubbed(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="orchestrate",
        description="Run stochastic simulation experiments on your cores or a Ray cluster.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, action: Any, text: str, folder: bool = False, keys: str = "") -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text)
        added.set_defaults(action=action)
        if folder:
            added.add_argument("folder", help="a results folder")
        if keys:
            added.add_argument("arguments", nargs="*", metavar="KEY=VALUE", help=keys)
        return added

    init = command("init", _init, "write a small working project")
    init.add_argument("folder", nargs="?", default=".", help="default: the current one")
    run = command("run", _run, "run an experiment", keys="an experiment's YAML file, if any, and Hydra overrides")
    run.add_argument("-m", "--multirun", action="store_true", help="accepted, as in Hydra; sweeps need no flag")
    run.add_argument("-c", "--cfg", choices=["job"], help="print the config instead of running it")
    run.add_argument("--resolve", action="store_true", help="with --cfg, resolve interpolations")
    profile = command("profile", _profile, "show where a replication's time goes", keys="as for run")
    profile.add_argument("-m", "--multirun", action="store_true", help="accepted, as by run")
    command("resume", _resume, "do a run's missing work", True, "such as replications=500 or workers=4")
    command("status", _status, "show a run's progress and its estimates so far", True)
    command("replay", _replay, "run one replication in this process", True, "point=N replication=N")
    command("report", _report, "rebuild a run's report.html and figures", True)
    export = command("export", _export, "write every table of a run's answer to an Excel workbook", True)
    export.add_argument("file", help="such as results.xlsx")
    command("track", _track, "log a run to MLflow", True, "such as tracking.uri=URI")
    command(
        "verify",
        _verify,
        "check results against theory",
        keys="a bundled check's name or your experiment's file, and overrides; none runs all the bundled ones",
    )
    listing = command("list", _list, "show the experiments and engines, or a model's parameters")
    listing.add_argument("model", nargs="?", help="FILE.py:NAME, or a bundled model")
    ui = command("ui", _ui, "browse runs in MLflow", keys="a results folder, or tracking.uri=URI")
    ui.add_argument("--port", type=int, help="default: 5000, or any free one")
    ui.add_argument("--no-browser", action="store_true", help="only print the link")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status. Bad input is printed, and not raised."""
    parser = _parser()
    options, extra = parser.parse_known_args(arguments)
    if extra and (not hasattr(options, "arguments") or any(each.startswith("-") for each in extra)):
        parser.error(
            f"unrecognized arguments: {_scrubbed(' '.join(extra), arguments)}. Settings are written KEY=VALUE."
        )
    if extra:  # Overrides that follow a flag.
        options.arguments += extra
    if not hasattr(options, "action"):
        parser.print_help()
        return 0
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return options.action(options)
    except ExperimentError as error:
        print(printable(f"Error: {_scrubbed(str(error), arguments)}"), file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _expects_child(arguments: Sequence[str]) -> bool:
    """A guess, made before any config is read, at whether the work will begin in a child process."""
    elsewhere = ("workers=", "cluster=", "experiment=", "-c", "--cfg", "-h", "--help")
    given = [each for each in arguments if each not in ("workers=auto", "cluster=local")]
    return given[:1] in (["run"], ["resume"]) and not any(each.startswith(elsewhere) for each in given)


def _import_workflow() -> None:
    """Imports what every run needs, and exempts it from garbage collection, which would search it in vain."""
    from engines.gc import collection_paused

    with collection_paused():
        import orchestrator.workflow.commands  # noqa: F401

        gc.freeze()


def program() -> int:
    """`main` in a process of its own, where collecting garbage among large imports and plans only costs time."""
    if set(sys.argv[1:2]) & {"run", "profile", "resume", "replay", "verify"}:
        restart_with_fixed_hash_seed()
    # OpenBLAS's idle threads otherwise spin for 2**28 cycles as NumPy and SciPy load, on cores that workers need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    if _expects_child(sys.argv[1:]):
        from orchestrator.common.template_process import start_template

        start_template()  # Now, so that its imports overlap ours.
    if set(sys.argv[1:2]) & {"run", "resume"}:
        from orchestrator.report.plotter import allow_fork
        from orchestrator.tracking.tracker import start_early

        allow_fork()
        start_early(sys.argv[2:])
    gc.set_threshold(50_000)
    if sys.argv[1:2] in (["run"], ["resume"]) and not {"-h", "--help"} & set(sys.argv):
        try:
            _import_workflow()
        except KeyboardInterrupt:
            return 130
    status = main()
    gc.freeze()  # Spares the collection at exit.
    return status
