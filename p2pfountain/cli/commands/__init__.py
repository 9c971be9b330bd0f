"""One module for each command. The module and the command have the same name."""
