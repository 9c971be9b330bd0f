"""The `codes` command and its subcommands."""
