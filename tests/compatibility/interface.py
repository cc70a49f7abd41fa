"""The public interface of whichever blindbeam is importable, as one flat table of facts."""

import importlib
import inspect
import re

import typer

from blindbeam.api import create_app
from blindbeam.settings import Settings

PACKAGES = ("blindbeam.phy", "blindbeam_client", "blindbeam_client.simulate")
COMMANDS = {"blindbeam": "blindbeam.cli", "blindbeam-sim": "blindbeam_client.cli"}
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minItems", "minLength")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxItems", "maxLength")


def interface():
    """Each fact's name is a path such as `GET /precoder > query > rb`."""
    facts = [*_routes(), *_schema(("settings",), Settings.model_json_schema(), Settings.model_json_schema())]
    for name, module in COMMANDS.items():
        facts += _command((name,), typer.main.get_command(importlib.import_module(module).app))
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            facts += _python((package.__name__, name), getattr(package, name))
    return {" > ".join(path): fact for path, fact in facts}


def _routes():
    document = create_app().app.openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            for parameter in operation.get("parameters", ()):
                place = (route, parameter["in"], parameter["name"])
                yield (route, parameter["in"]), {}
                yield from _schema(place, parameter["schema"], document, parameter["required"])
            for media_type, body in operation.get("requestBody", {}).get("content", {}).items():
                yield from _schema((route, media_type), body.get("schema", {}), document)
            yield (route,), {}
            for status, answer in operation["responses"].items():
                yield (route, "answer", status), {}
                for header in answer.get("headers", ()):
                    yield (route, "answer", status, header), {}
                if status.startswith("2") or route == "GET /precoder":  # All problems have one form.
                    for media_type, body in answer.get("content", {}).items():
                        yield from _schema(
                            (route, "answer", status, media_type), body.get("schema", {}), document
                        )


def _forms(schema, document):
    """The alternatives that a schema allows, with references followed."""
    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        return _forms(target, document)
    choices = schema.get("anyOf") or schema.get("allOf")
    return [form for choice in choices for form in _forms(choice, document)] if choices else [schema]


def _schema(path, schema, document, required=False):
    forms = _forms(schema, document)
    fact = {"types": sorted({form.get("type", "any") for form in forms})}
    for form in forms:
        fact |= {key: form[key] for key in ("enum", "pattern", *LOWER_BOUNDS, *UPPER_BOUNDS) if key in form}
    if schema.get("default") is not None and not isinstance(schema["default"], dict):
        fact["default"] = schema["default"]
    yield path, fact | ({"required": True} if required else {})
    for form in reversed(forms):  # Where alternatives share a name, the first one's fact stands.
        if "items" in form:
            yield from _schema((*path, "[]"), form["items"], document)
        for name, field in form.get("properties", {}).items():
            yield from _schema((*path, name), field, document, name in form.get("required", ()))


def _command(path, command):
    yield path, {}
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        fact = {"required": True} if parameter.required else {"default": _text(parameter.default)}
        if parameter in arguments:
            yield (*path, f"argument {arguments.index(parameter)}"), fact
            continue
        for flag in (*parameter.opts, *parameter.secondary_opts):
            yield (*path, flag), fact | {"takes_value": not parameter.is_flag}
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _command((*path, name), subcommand)


def _python(path, item):
    if not inspect.isclass(item):
        yield path, {}
        if inspect.isfunction(item):
            yield from _parameters(path, item)
        return
    ours = [base for base in item.__mro__ if base.__module__.startswith("blindbeam")]
    yield path, {"bases": [base.__name__ for base in item.__mro__[1:] if base.__name__[0] != "_"]}
    if inspect.isfunction(item.__init__):
        yield from _parameters((*path, "()"), item.__init__)
    for base in ours:
        for name in {*vars(base), *inspect.get_annotations(base)}:
            if not name.startswith("_") or name in ("__len__", "__enter__", "__iter__"):
                member = getattr(item, name, None)
                yield (*path, name), {"is_method": _is_method(member)}
                if _is_method(member):
                    yield from _parameters((*path, name), member)


def _is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def _parameters(path, function):
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.name.startswith("_") for parameter in parameters):
        return  # A constructor of private fields is not for users.
    yield (*path, "arguments"), {}
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield (*path, "arguments", "*" if parameter.kind == parameter.VAR_POSITIONAL else "**"), {}
            continue
        fact = (
            {"required": True}
            if parameter.default is parameter.empty
            else {"default": _text(parameter.default)}
        )
        if parameter.kind != parameter.KEYWORD_ONLY:
            fact["position"] = position
        yield (*path, "arguments", parameter.name), fact


def _text(default):
    """A default as text that does not depend on the process, or on the fields that its class has."""
    return re.sub(r"^(\w+)\(.*\)$|^<(.*?)( at 0x\w+)?>$", lambda match: match[1] or match[2], repr(default))
