"""Prints, as JSON, what the packages on the path declare: exports, commands and messages.

It runs as a script, so that it can be pointed at a release. compare.py explains the keys in
brackets.
"""

import ast
import enum
import inspect
import json
import textwrap
import typing

import msgspec
import typer

import fogwire
import policy
from fogcli.main import app
from fogwire import messages

# Users are handed these, and cannot make one: their constructors take types that are not exported.
_MADE_BY_THE_PACKAGE = {"fogwire.BlockingLease", "fogwire.Lease", "policy.Stock"}
# These hold objects of types that are not exported, for the package's own use.
_INTERNAL = {"policy.Demand.envelope", "policy.Stock.shelf"}
_PROTOCOLS = {"__aenter__", "__aexit__", "__enter__", "__exit__", "__bool__", "__len__", "__iter__"}
_OURS = ("fogwire", "policy")


def exports():
    found = {}
    for package in (fogwire, policy):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            if inspect.isclass(value):
                found |= _class(path, value)
            else:
                found[path] = _signature(value) if callable(value) else {}
    return found


def _class(path, kind):
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] in _OURS]
    names = {name for base in ours for name in (*vars(base), *_attributes(base))}
    public = sorted(
        name
        for name in names
        if (name in _PROTOCOLS or not name.startswith("_")) and f"{path}.{name}" not in _INTERNAL
    )
    found = {path: {"members": {"(includes)": public}}}
    if issubclass(kind, Exception):
        found[path]["caught as"] = {"(includes)": [base.__name__ for base in kind.__mro__[:-2]]}
    if issubclass(kind, tuple):
        # Callers unpack it, so even one more field would break them.
        found[path]["fields"] = {"(exactly)": list(kind._fields)}
    inherits_constructor = issubclass(kind, Exception) and not inspect.isfunction(kind.__init__)
    if path not in _MADE_BY_THE_PACKAGE and not inherits_constructor:
        found[f"{path}()"] = _signature(kind)
    for name in public:
        member = getattr(kind, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            found[f"{path}.{name}()"] = _signature(member)
    return found


def _attributes(kind):
    """Those that are annotated, and those that the constructor sets."""
    yield from inspect.get_annotations(kind)
    constructor = vars(kind).get("__init__")
    if inspect.isfunction(constructor) and constructor.__code__.co_filename.endswith(".py"):
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(constructor)))):
            match node:
                case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                    yield node.attr


def _signature(function):
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in given if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "async": inspect.iscoroutinefunction(function),
        "(in order)": [p.name for p in named if p.kind is not p.KEYWORD_ONLY],
        "(includes)": [p.name for p in named if p.kind is not p.POSITIONAL_ONLY]
        + [p.kind.description for p in given if p not in named],
        "(requires)": [p.name for p in named if p.default is p.empty],
        "defaults": {p.name: p.default for p in named if _is_plain(p.default)},
    }


def _is_plain(value):
    return isinstance(value, str | int | float)


def commands():
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"fogbroker": root, **root.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        flags = [p for p in command.params if p not in arguments]
        # An argument is known by its place, since nobody types its name.
        spellings = [([f"argument {n}"], p) for n, p in enumerate(arguments, 1)]
        spellings += [([*p.opts, *p.secondary_opts], p) for p in flags]
        found[name] = {"(requires)": [words[0] for words, p in spellings if p.required]}
        found[name] |= {word: _parameter(p) for words, p in spellings for word in words}
    return found


def _parameter(parameter):
    found = {"takes a value": not getattr(parameter, "is_flag", False)}
    if parameter.multiple:
        found["repeats"] = True
    if variables := parameter.envvar:
        listed = [variables] if isinstance(variables, str) else list(variables)
        found["variables"] = {"(includes)": listed}
    if _is_plain(parameter.default):
        found["default"] = parameter.default
    # Later versions of typer keep the choices in an annotation, and earlier ones in a click type.
    annotation = getattr(getattr(parameter, "type_descriptor", None), "annotation", None)
    choices = list(getattr(getattr(parameter, "type", None), "choices", ()))
    for kind in (annotation, *typing.get_args(annotation)):
        if isinstance(kind, enum.EnumType):
            choices = [choice.value for choice in kind]
    if choices:
        found["choices"] = {"(includes)": choices}
    return found


class _Watched(dict):
    """An empty environment that notes what is looked up in it."""

    def __init__(self):
        self.read = set()

    def get(self, name, default=None):
        self.read.add(name)
        return default


def variables():
    """Those that belong to no flag: the credentials."""
    environ = _Watched()
    fogwire.MqttServer.from_url("mqtt://127.0.0.1:1883", environ)
    fogwire.KafkaServer.from_address("127.0.0.1:9092", environ)
    return {"(includes)": sorted(environ.read)}


def wire_messages():
    found = {}
    for route, kinds, we_send in (
        ("from a gateway", typing.get_args(messages.Request), False),
        ("from a node", typing.get_args(messages.NodeStatus), False),
        ("to a gateway", typing.get_args(messages.Decision), True),
        ("to a node", typing.get_args(messages.NodeOrder), True),
        ("to the cloud", [messages.Forward], True),
    ):
        for kind in kinds:
            struct = msgspec.inspect.type_info(kind)
            found[f"{route}: {struct.tag_field} {struct.tag}"] = _fields(struct, we_send)
    return found


def _fields(struct, we_send):
    required = [field.encode_name for field in struct.fields if field.required]
    found = {"(requires)": required} | ({"always": {"(includes)": required}} if we_send else {})
    return found | {field.encode_name: _type(field.type, we_send) for field in struct.fields}


def _type(info, we_send):
    match info:
        case msgspec.inspect.Metadata():
            return _type(info.type, we_send)
        case msgspec.inspect.StructType():
            return _fields(info, we_send)
        case msgspec.inspect.ListType():
            return {"list of": _type(info.item_type, we_send)}
        case msgspec.inspect.DictType():
            return {"table of": _type(info.value_type, we_send)}
        case msgspec.inspect.LiteralType():
            return {"one of": {"(includes)": list(info.values)}}
        case msgspec.inspect.UnionType():
            return {name: of for each in info.types for name, of in _type(each, we_send).items()}
    limits = {name: getattr(info, name, None) for name in ("ge", "le", "min_length", "max_length")}
    name = type(info).__name__.removesuffix("Type").lower()
    return {name: {limit: value for limit, value in limits.items() if value is not None}}


if __name__ == "__main__":
    parts = {"exports": exports, "commands": commands, "variables": variables}
    print(
        json.dumps({name: read() for name, read in (parts | {"messages": wire_messages}).items()})
    )
