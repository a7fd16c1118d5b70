"""From the command line, and the config file that it names, to one set of values."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import suggestion
from . import options
from .options import Option

_EXAMPLES = """examples:
  torch-sdarl demo
  torch-sdarl fit patients.csv --target outcome --out runs/first
  torch-sdarl predict runs/first new-patients.csv"""

_FITTING = {
    "fit": "Choose features and fit a model.",
    "infer": "Choose features on some rows, and give intervals and p-values from the others.",
    "certify": "Fit, and prove that no other features are better, or say by how much they may be.",
}
# Either member of a pair, given as a flag, sets aside the other in the config file.
_RIVALS = (("sparsity", "sparsities"), ("data", "synthetic"))
_OF_A_PATH = (
    "sparsities",
    "criterion",
    "cv",
    "one_standard_error",
    "max_sparsity",
    "increment",
    "checkpoint",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _typed(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    def typed(text: str) -> Any:
        # argparse would replace a ValueError's message by a vague one.
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return typed


def _add(parser: argparse.ArgumentParser, groups: Mapping[str, Sequence[Option]]) -> None:
    for title, members in groups.items():
        group = parser.add_argument_group(title)
        for option in members:
            if option.convert is None:
                group.add_argument(option.flag, action=argparse.BooleanOptionalAction, help=option.help)
            else:
                action = "append" if option.many else "store"
                convert = _typed(option.convert)
                group.add_argument(
                    option.flag, action=action, type=convert, metavar=option.metavar, help=option.help
                )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torch-sdarl",
        description="Best-subset (L0) generalised linear models.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torch-sdarl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, operands: str, about: str) -> argparse.ArgumentParser:
        usage = f"%(prog)s {operands} [options]"
        return commands.add_parser(name, usage=usage, help=about, description=about, allow_abbrev=False)

    for name, about in _FITTING.items():
        fit = command(name, "DATA", about)
        fit.add_argument("data", nargs="?", metavar="DATA", help=options.DATA.help)
        fit.add_argument("--config", metavar="FILE", help="a TOML file with fit's options as keys; flags win")
        _add(fit, options.COMMANDS[name])
    predict = command("predict", "MODEL DATA", "Print a saved model's prediction for each row.")
    predict.add_argument("model", metavar="MODEL", help="a saved model, or the --out folder of a fit")
    predict.add_argument("data", metavar="DATA", help=options.DATA.help)
    _add(predict, options.PREDICT)
    _add(command("demo", "", "Select features from simulated data; it needs no file."), options.DEMO)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return every option of the command, None where it was not given."""
    arguments, unknown = _parser().parse_known_args(argv)
    if unknown:
        groups = options.COMMANDS[arguments.command]
        flags = [option.flag for group in groups.values() for option in group]
        found = unknown[0].partition("=")[0]
        hint = suggestion(found, flags) if found.startswith("-") else "join several columns with commas"
        raise ValueError(f"unexpected argument {unknown[0]!r}; {hint}")
    if arguments.command in _FITTING:
        arguments.synthetic = None
        if arguments.config is not None:
            _merge_config(arguments)
        _check_fit(arguments)
    return arguments


def _merge_config(arguments: argparse.Namespace) -> None:
    from .config import read_config

    given = {key for key, value in vars(arguments).items() if value is not None}
    given.update(*(pair for pair in _RIVALS if given.intersection(pair)))
    if arguments.sparsity is not None:
        given.update(_OF_A_PATH)
    vars(arguments).update(
        {key: value for key, value in read_config(arguments.config).items() if key not in given}
    )


def _check_fit(arguments: argparse.Namespace) -> None:
    if (arguments.data is None) == (arguments.synthetic is None):
        raise ValueError(
            f"{arguments.command} needs either a DATA file, or a --config with one of data = ... and "
            "[synthetic]"
        )
    if arguments.sparsities is not None and arguments.command != "fit":
        raise ValueError(f"{arguments.command} takes --sparsity or --max-sparsity, but not --sparsities")
    if arguments.test_labels is not None and arguments.test is None:
        raise ValueError("--test-labels needs --test")
    for key in _OF_A_PATH:
        tunes = arguments.l2 == "cv" and key in ("cv", "criterion")
        if arguments.sparsity is not None and getattr(arguments, key) not in (None, False) and not tunes:
            raise ValueError(
                f"--{key.replace('_', '-')} helps to choose a size, but --sparsity fixes it; drop one"
            )
    if arguments.cv is not None or arguments.one_standard_error:
        if arguments.criterion not in (None, "cv"):
            raise ValueError(f"--cv and --one-standard-error need --criterion cv, not {arguments.criterion}")
        arguments.criterion = "cv"
