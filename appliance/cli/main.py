"""The entry point: exit status 0 for success, 1 for failure and 2 for wrong usage."""

import gc
import logging
import os
import signal
import sys

from appliance.errors import OperatorError, describe_os_error
from appliance.system.collector import lasting_objects
from appliance.system.logs import log_as, printable

# Large configurations make many objects that stay. Python's 700 would have them searched again and again.
_YOUNG_OBJECTS = 20_000


def main(argv: list[str] | None = None) -> int:
    with lasting_objects():
        from appliance.cli.arguments import check_usage, make_parser, origin_of

    arguments = make_parser().parse_args(argv)
    check_usage(arguments)
    try:
        # Each branch imports only what it uses: the supervisor must not load gRPC, and the other commands start faster
        # without trio.
        if arguments.command == "serve":
            gc.set_threshold(_YOUNG_OBJECTS)
            with lasting_objects():
                from appliance.supervisor import handover, startup, systemd

            log_as("supervisor")
            if handover.VARIABLE in os.environ:
                startup.resume()
            else:
                startup.serve(origin_of(arguments), systemd.activated_sockets())
            return 0
        from appliance.cli.commands import run_command

        log_as("shardns", logging.CRITICAL)
        return run_command(arguments, origin_of(arguments))
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader of standard output has gone, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OperatorError, OSError) as error:
        cause = describe_os_error(error) if isinstance(error, OSError) else str(error)
        print(f"shardns: {printable(cause)}", file=sys.stderr)
        return 1
