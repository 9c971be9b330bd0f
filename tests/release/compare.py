"""Whether every call that a release accepted is still accepted. The arguments come from `probes/`."""


def broken_commands(before, now):
    """Yields a sentence for each change that could break a script."""
    for command, old in before.items():
        if command not in now:
            yield f"`{command}` is gone"
            continue
        old_parameters, new_parameters = _parameters(old), _parameters(now[command])
        for name in old_parameters | new_parameters:
            if fault := _parameter_fault(old_parameters.get(name), new_parameters.get(name)):
                yield f"{name} of `{command}` {fault}"


def _parameters(command):
    arguments = {f"argument {number}": facts for number, facts in enumerate(command["arguments"], 1)}
    return command["flags"] | arguments


def _parameter_fault(old, new):
    # A hidden flag is no promise, but it keeps one: a renamed flag may live on as a hidden alias.
    if old and old.get("hidden"):
        return None
    if new is None:
        return "is gone"
    if new["required"] and not (old and old["required"]):
        return "is now required"
    if old is None:
        return None
    if old["repeatable"] and not new["repeatable"]:
        return "can no longer be repeated"
    if old.get("takes") != new.get("takes"):
        return f"takes {new['takes']} values, not {old['takes']}"
    if lost := set(old["values"]) - set(new["values"]):
        return f"no longer offers {sorted(lost)}"
    return None


def broken_calls(before, now):
    """Yields a sentence for each change that could break a program."""
    for name, old in before.items():
        if name not in now:
            yield f"{name} is gone"
        elif old["kind"] != now[name]["kind"]:
            yield f"{name} was of the kind {old['kind']}, and is {now[name]['kind']}"
        elif old["kind"] != "value":
            for fault in _signature_faults(old["parameters"], now[name]["parameters"]):
                yield f"{name}: {fault}"


def _signature_faults(old, new):
    positions = {parameter["name"]: position for position, parameter in enumerate(new)}
    for position, was in enumerate(old):
        name = was["name"]
        if name not in positions:
            yield f"`{name}` is gone"
            continue
        parameter = new[positions[name]]
        if parameter["kind"] not in (was["kind"], "POSITIONAL_OR_KEYWORD"):
            yield f"`{name}` is now {parameter['kind']}"
        if was["kind"] != "KEYWORD_ONLY" and positions[name] != position:
            yield f"`{name}` has moved"
        if "default" in was and parameter.get("default") != was["default"]:
            yield f"`{name}` no longer defaults to {was['default']}"
    known = {parameter["name"] for parameter in old}
    for parameter in new:
        if not (parameter["name"] in known or "default" in parameter or parameter["kind"].startswith("VAR_")):
            yield f"`{parameter['name']}` is new and has no default"
