"""A program written against a release keeps working. fixtures/released_api*.json record what it may use."""

import dataclasses
import importlib
import inspect
import json
from functools import reduce

import pytest

from szdl._compat import current_name
from szdl._compat.moved_modules import MOVED_MODULES
from szdl.cli.main import parser
from tests.fixtures.make_format1 import HERE, leaves, parameters
from tests.recipes import config_of

# WANDB_PROJECT can only apply if the config leaves the project open. Without either it is still szdl.
OPEN_NOW = {"logger.project"}


RELEASES = {path.name: json.loads(path.read_text()) for path in sorted(HERE.glob("released_api*.json"))}


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


def resolve(name):
    module, _, path = name.partition(":")
    return reduce(getattr, path.split("."), importlib.import_module(module))


def describe_break(name, released):
    try:
        value = resolve(name)
    except (ImportError, AttributeError):
        owner = "." in name.partition(":")[2] and resolve(name.rpartition(".")[0])
        is_field = dataclasses.is_dataclass(owner) and name.rpartition(".")[2] in owner.__dataclass_fields__
        return None if is_field else "is gone"
    if released is None:
        return None
    now = parameters(value)
    names = [parameter.partition("=")[0] for parameter in now]
    for position, parameter in enumerate(released):
        argument, optional, default = parameter.partition("=")
        allowed = [argument, argument[1:]] if argument[0] == "*" else [argument]
        new_position = next((index for index, candidate in enumerate(names) if candidate in allowed), None)
        if new_position is None or (argument[0] != "*" and new_position != position):
            return f"lost or moved the argument {argument}"
        changed = now[new_position].partition("=")[2] != default and default != "..."
        if (
            optional
            and ("=" not in now[new_position] or changed)
            and f"logger.{argument[1:]}" not in OPEN_NOW
        ):
            return f"changed the default of {argument}"
    released_names = {parameter.partition("=")[0].lstrip("*") for parameter in released}
    required = [
        parameter for parameter in now if "=" not in parameter and parameter.lstrip("*") not in released_names
    ]
    return f"now needs {required}" if required else None


def test_every_released_name_takes_its_released_arguments(release):
    faults = {name: describe_break(name, released) for name, released in release["python"].items()}
    assert {name: fault for name, fault in faults.items() if fault} == {}


@pytest.mark.parametrize("base", ["szdl.models.base:Model", "szdl.data.recording:Dataset"])
def test_a_users_subclass_needs_no_new_method(base):
    released = {"fit", "predict", "write_state", "read_state", "sources", "read"}
    assert inspect.isabstract(resolve(base))
    assert resolve(base).__abstractmethods__ <= released


def test_a_moved_module_is_the_same_module_at_its_released_path():
    assert all(
        importlib.import_module(old) is importlib.import_module(new) for old, new in MOVED_MODULES.items()
    )


def with_current_targets(settings):
    """A class counts as the same under its old and its new import path."""
    return {
        key: current_name(value) if key.endswith("_target_") else value for key, value in settings.items()
    }


@pytest.mark.slow
def test_every_released_config_key_keeps_its_value():
    """One test covers all releases, so that each configuration is composed once."""
    configs = [config for release in RELEASES.values() for config in release["config"].items()]
    for overrides, released in configs:
        now = with_current_targets(leaves(config_of(overrides)))
        kept = with_current_targets({key: value for key, value in released.items() if key not in OPEN_NOW})
        assert {key: now.get(key, "gone") for key in kept} == kept, overrides
        assert set(now) >= OPEN_NOW


def test_every_released_flag_is_still_taken(release):
    commands = parser()._subparsers._group_actions[0].choices
    for name, flags in release["flags"].items():
        assert set(flags) <= {flag for action in commands[name]._actions for flag in action.option_strings}
