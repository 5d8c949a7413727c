"""Keyword values as typed on a command line. Nothing is evaluated: the syntax tree is only read."""

import ast
from collections.abc import Iterable
from typing import Any

from lwr_gym import checks
from lwr_gym.notes import warn
from lwr_gym.scenario.own_code import NAME, OWN_CODE
from lwr_gym.stored.values import CLASSES

_WORDS = {"none": None, "true": True, "false": False}


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """From ["cells=200", "flux=Greenberg(epsilon=0.2)"] to keywords."""
    keywords = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            example = f"{key}=true or {key}=2" if key.isidentifier() else "cells=200"
            raise ValueError(f"expected KEY=VALUE, such as {example}, not {setting!r}")
        if key in keywords:
            warn("given_twice", f"{key} is set twice. Only the last counts: {text}")
        keywords[key] = _parse_value(key, text)
    return keywords


def _parse_value(key: str, text: str) -> Any:
    if key in ("clock", "period") and text[0] not in "'\"[(":  # such as 06:00
        return _WORDS.get(text.lower(), text)
    if key in OWN_CODE and NAME.fullmatch(text):
        return text
    if text.replace("-", "_").isidentifier() and not text.startswith("-"):
        return _WORDS.get(text.lower(), text)
    try:
        return _read(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"cannot read {key}={text}: {error}") from None


def _number(node: ast.expr) -> Any:
    """Python would reckon with true as 1."""
    checks.number("what a sign or a fraction holds", value := _read(node))
    return value


def _read(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(word) if word.lower() in _WORDS:
            return _WORDS[word.lower()]
        case ast.List(items) | ast.Tuple(items):
            return [_read(item) for item in items]
        case ast.UnaryOp(ast.USub(), operand):
            return -_number(operand)
        case ast.BinOp(left, ast.Div(), right):
            return _number(left) / _number(right)
        case ast.Call(ast.Name("dict"), [], keywords):
            return {str(k.arg): _read(k.value) for k in keywords}
        case ast.Dict(keys, values) if None not in keys:
            return {_read(k): _read(v) for k, v in zip(keys, values, strict=True) if k}
        case ast.Call(ast.Name(name), arguments, keywords):
            kind = CLASSES[checks.choice("the class", name, CLASSES)]
            return kind(*map(_read, arguments), **{str(k.arg): _read(k.value) for k in keywords})
    raise ValueError("write a number, a fraction, a word, a list, or a part such as Newell(1, 1)")
