"""The entry point of the `ifol` command.

It lies outside the package because importing any part of the package loads DOLFINx, so nothing
inside could turn a missing DOLFINx into a plain message.
"""

import gc
import signal
import sys


def main() -> int:
    """Run the command line and return its exit status."""
    # Walking the objects of JAX and DOLFINx, now and at the exit, would take half a second.
    gc.disable()
    try:
        from ifol_fenicsx import _cli
    except ImportError as error:
        print(f"ifol: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    gc.freeze()
    gc.enable()
    return _cli.main()
