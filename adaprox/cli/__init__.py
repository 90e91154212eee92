"""The `adaprox` command: a file for each subcommand."""
