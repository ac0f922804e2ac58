"""The entry point: exit status 0 for success, 1 for failure and 2 for wrong usage."""

import logging
import os
import signal
import sys
from pathlib import Path

from appliance.cli.arguments import parse_arguments
from appliance.config.load import Flags, find_origin
from appliance.errors import OperatorError, describe_os_error
from appliance.logs import log_as, printable


def main(argv: list[str] | None = None) -> int:
    arguments = parse_arguments(argv)
    try:
        flags = Flags(
            str(Path.cwd()),
            arguments.listen,
            arguments.hosts,
            arguments.blocklist,
            arguments.workers,
            arguments.state_dir,
            arguments.db_file,
            arguments.db_block_ipv4,
            arguments.db_block_ipv6,
        )
        origin = find_origin(arguments.config, flags)
        # Imported by need: the supervisor must not hold gRPC, and the commands start faster without trio.
        if arguments.command == "serve":
            from appliance.supervisor.supervisor import serve

            log_as("supervisor")
            serve(origin)
            return 0
        from appliance.cli.commands import run_command

        log_as("shardns", logging.CRITICAL)
        return run_command(arguments, origin)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OperatorError, OSError) as error:
        cause = describe_os_error(error) if isinstance(error, OSError) else str(error)
        print(f"shardns: {printable(cause)}", file=sys.stderr)
        return 1
