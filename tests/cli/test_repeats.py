import pytest
from flag_messages import COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_keeps_its_last_value_in_silence(name):
    command = COMMANDS[name]
    options = [p for p in command.params if p.opts[0].startswith("--") and not p.is_flag]
    needed = ["x" for parameter in command.params if parameter.required]
    assert options
    for option in options:
        arguments = [*needed, option.opts[0], "1", f"{option.opts[0]}=2"]
        if option.multiple:
            assert list(command.make_context(name, arguments).params[option.name]) == ["1", "2"]
        else:
            with pytest.raises(ValueError, match=f"{option.opts[0]} is given 2 times"):
                command.make_context(name, arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        "evaluate open --set cells=10 --set cells=20",
        "evaluate open --shield none --set shield=cbf",
        "evaluate paper:alpha=1,alpha=2",
        "train --hyper gamma=0.9 --hyper gamma=0.8",
    ],
)
def test_a_key_is_set_once(cli, arguments):
    code, _, error = cli(*arguments.split())
    assert code == 1
    assert "is set twice" in error
