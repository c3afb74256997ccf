"""The public surface, a line for each promise. Run it to print the lines that `surface.txt` lacks."""

import argparse
import dataclasses
import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import dpfilter
from dpfilter.cli.main import COMMANDS
from dpfilter_sdk._proto import admin_pb2, aggregator_pb2, estimates_pb2, gateway_pb2, helper_pb2
from dpfilter_sdk.delivery.channel import call_shape
from dpfilter_sdk.pipe import command as report_command

PINNED = set((Path(__file__).parent / "surface.txt").read_text().splitlines())
PROTOS = [module.DESCRIPTOR for module in (admin_pb2, aggregator_pb2, estimates_pb2, gateway_pb2, helper_pb2)]


def _callable(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        how = "by name" if each.kind == each.KEYWORD_ONLY else f"at {place}"
        yield f"{name}({each.name}) {how}, {'required' if each.default is each.empty else 'optional'}"


def _class(name, kind):
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-2])
        return
    members = [member for member in dir(kind) if not member.startswith("_")]
    if dataclasses.is_dataclass(kind):
        members += [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    else:
        yield from _callable(name, kind)
    for member in members:
        value = getattr(kind, member, None)
        yield from _callable(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]


def _python():
    packages = [each.name for each in pkgutil.iter_modules(dpfilter.__path__, "dpfilter.") if each.ispkg]
    described = set()
    for module in map(import_module, ["dpfilter_sdk", "dpfilter", *packages]):
        for name in getattr(module, "__all__", ()):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if value not in described:
                described.add(value)
                yield from (_class if inspect.isclass(value) else _callable)(path, value)


def _command(name, parser):
    for action in parser._actions[1:]:
        if isinstance(action.choices, dict):
            for word, inner in action.choices.items():
                yield from _command(f"{name} {word}", inner)
        else:
            yield from (f"{name} {flag}" for flag in action.option_strings or [action.dest.upper()])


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


def surface():
    lines = {*_python(), *(line for file in PROTOS for line in _proto(file))}
    lines.update(_command("$ dpfilter-report", report_command.parser()))
    for name in COMMANDS:
        import_module(f"dpfilter.cli.{name}").configure(parser := argparse.ArgumentParser())
        lines.update(_command(f"$ dpfilter {name}", parser))
    return lines


if __name__ == "__main__":
    print(*sorted(surface() - PINNED), sep="\n")
