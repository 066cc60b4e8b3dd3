"""The `cgkn` command. Heavy imports wait until the arguments are known to be good."""

import logging
import os
import sys
from collections.abc import Sequence

from cgkn.cli.arguments import check_targets, make_parser
from cgkn.errors import CGKNError


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    # The matrices are small: further threads only wait for each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cgkn").setLevel(logging.INFO)
    try:
        check_targets(args)
        from cgkn.cli import commands

        getattr(commands, args.command)(args)
    except CGKNError as error:
        print(f"cgkn: error: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # Whatever read the output, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("\ncgkn: interrupted.", file=sys.stderr)
        return 130
    return 0
