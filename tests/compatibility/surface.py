"""The public surface, a line for each promise. Run it to print the lines that `surface.txt` lacks."""

import dataclasses
import inspect
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import dpfilter
from dpfilter.cli.main import COMMANDS, make_parser
from dpfilter_sdk._proto import admin_pb2, aggregator_pb2, estimates_pb2, gateway_pb2, helper_pb2
from dpfilter_sdk.pipe import command as report_command
from dpfilter_sdk.transport.channel import call_shape

PINNED = set((Path(__file__).parent / "surface.txt").read_text().splitlines())
PROTOS = [module.DESCRIPTOR for module in (admin_pb2, aggregator_pb2, estimates_pb2, gateway_pb2, helper_pb2)]


def public_names():
    """(package, name, value) for each name in a package's `__all__`."""
    packages = [each.name for each in pkgutil.iter_modules(dpfilter.__path__, "dpfilter.") if each.ispkg]
    for module in map(import_module, ["dpfilter_sdk", "dpfilter", *packages]):
        yield from ((module.__name__, name, getattr(module, name)) for name in getattr(module, "__all__", ()))


def members(kind):
    """A class's public fields, and then its other members, in the order of the source."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    others = [name for base in kind.__mro__ for name in vars(base)]
    return [name for name in dict.fromkeys(fields + others) if not name.startswith("_")]


def commands():
    """(name, parser, summary) for both programs, and for every command and action of theirs."""

    def walk(name, parser, summary):
        yield name, parser, summary
        for action in parser._actions:
            for choice in getattr(action, "_choices_actions", ()):
                yield from walk(f"{name} {choice.dest}", action.choices[choice.dest], choice.help)

    yield from walk("dpfilter", make_parser(COMMANDS), "")
    yield from walk("dpfilter-report", report_command.parser(), "report a device's readings from a pipe")


def options(parser):
    """Its options and positional arguments, but not `--help` nor the choice of an action."""
    return [action for action in parser._actions[1:] if not isinstance(action.choices, dict)]


def _callable(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        how = "by name" if each.kind == each.KEYWORD_ONLY else f"at {place}"
        yield f"{name}({each.name}) {how}, {'required' if each.default is each.empty else 'optional'}"


def _class(name, kind):
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-2])
        return
    if not dataclasses.is_dataclass(kind):
        yield from _callable(name, kind)
    for member in members(kind):
        value = getattr(kind, member, None)
        yield from _callable(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]


def _python():
    described = set()
    for package, name, value in public_names():
        yield (path := f"{package}.{name}")
        if value not in described:
            described.add(value)
            yield from (_class if inspect.isclass(value) else _callable)(path, value)


def _commands():
    for name, parser, _ in commands():
        for action in options(parser):
            yield from (f"$ {name} {flag}" for flag in action.option_strings or [action.dest.upper()])


def _proto(file):
    for message in file.message_types_by_name.values():
        for field in message.fields:
            many = not field.has_presence and field.default_value == []
            yield f"{field.full_name} = {field.number}, type {field.type}{', repeated' * many}"
    for enum in file.enum_types_by_name.values():
        yield from (f"{enum.full_name}.{value.name} = {value.number}" for value in enum.values)
    for service in file.services_by_name.values():
        for each in service.methods:
            yield f"{each.full_name} {call_shape(each)} {each.input_type.name} -> {each.output_type.name}"


def _http():
    from compatibility.served import served

    routes, metrics = served()
    for path, parameters in routes.items():
        yield from (f"GET {path}", *(f"GET {path}?{name}" for name in parameters))
    yield from (f"metric {name}{{{','.join(sorted(labels))}}}" for name, labels in metrics.items())


def surface():
    return {*_python(), *_commands(), *_http(), *(line for file in PROTOS for line in _proto(file))}


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parent.parent)  # for the rigs
    print(*sorted(surface() - PINNED), sep="\n")
