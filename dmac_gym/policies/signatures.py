"""The arguments that a user's function or torch module takes."""

import inspect
from inspect import Parameter
from typing import Any

from dmac_gym.game.protocol import is_torch_module

VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def signature_of(given: Any) -> inspect.Signature:
    """Its signature, which for a module is that of `forward`. If it has none, one that takes anything."""
    function = given.forward if is_torch_module(given) else given
    try:
        if schema := getattr(function, "schema", None):  # TorchScript has this in place of a signature
            return inspect.Signature([_parameter(each) for each in schema.arguments if each.name != "self"])
        signature = inspect.signature(function)
    except (AttributeError, TypeError, ValueError):
        return inspect.Signature([Parameter("arguments", Parameter.VAR_POSITIONAL)])
    # A wrapper such as torch.compile's passes every argument on to the one module that it holds.
    passes_on = tuple(each.kind for each in signature.parameters.values()) == VARIADIC
    held = list(given.children()) if passes_on and is_torch_module(given) else []
    return signature_of(held[0]) if len(held) == 1 else signature


def takes(signature: inspect.Signature, count: int) -> bool:
    """Whether it can be called with this many positional arguments."""
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _parameter(argument: Any) -> Parameter:
    default = argument.default_value if argument.has_default_value() else Parameter.empty
    return Parameter(argument.name, Parameter.POSITIONAL_OR_KEYWORD, default=default)
