"""The entry point of the ``railtt`` command and of ``python -m railtt``."""

import sys

lazy from railtt import signals
lazy from railtt.cli import app


def main() -> None:
    """Import and run the command. The imports are lazy, so that Ctrl+C is handled during them."""
    try:
        with signals.exit_on_signal():
            app.main()
    except KeyboardInterrupt:  # before the handlers are installed
        print("Stopped.", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
