"""Prints the commands, flags and arguments of the `p2pfountain` that this interpreter imports."""

import json
from importlib.metadata import entry_points

import click


def describe(command, context):
    flags, arguments = {}, []
    for parameter in command.get_params(context):
        # Completion lists the values of a choice, and the shipped scenarios.
        values = [item.value for item in parameter.shell_complete(context, "") if item.type == "plain"]
        facts = {
            "required": parameter.required,
            "repeatable": parameter.multiple or parameter.nargs == -1,
            "values": sorted(values),
        }
        if isinstance(parameter, click.Argument):
            arguments.append(facts)
        else:
            facts["hidden"] = parameter.hidden
            facts["takes"] = 0 if parameter.is_flag or parameter.count else parameter.nargs
            flags |= dict.fromkeys(parameter.opts + parameter.secondary_opts, facts)
    found = {context.command_path: {"flags": flags, "arguments": arguments}}
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        child = command.get_command(context, name)
        found |= describe(child, click.Context(child, context, name, **child.context_settings))
    return found


def print_instead_of_running(root, *arguments, **options):
    print(json.dumps(describe(root, click.Context(root, None, "p2pfountain", **root.context_settings))))
    return 0


# Going in by the installed command's entry point needs no knowledge of where the commands are defined.
click.Command.main = print_instead_of_running
entry_points(group="console_scripts")["p2pfountain"].load()()
