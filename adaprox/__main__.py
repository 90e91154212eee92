"""The entry point of the `adaprox` command."""

import sys


def main() -> int:
    try:
        from adaprox.cli.main import main as command
    except ModuleNotFoundError as error:
        sys.exit(
            f"adaprox: the command needs {error.name}. "
            'In a clone of the project, run: pip install ".[cli]"'
        )
    return command()


if __name__ == "__main__":
    sys.exit(main())
