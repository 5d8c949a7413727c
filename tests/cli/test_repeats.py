import pytest
from flag_messages import COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_keeps_its_last_value_in_silence(name):
    command = COMMANDS[name]
    options = [p for p in command.params if p.opts[0].startswith("--") and not p.is_flag]
    required = [parameter.opts[0] for parameter in command.params if parameter.required]
    assert options
    for option in options:
        others = (other for other in required if other != option.opts[0])
        needed = [f"{other}=x" if other.startswith("--") else "x" for other in others]
        arguments = [*needed, option.opts[0], "1", f"{option.opts[0]}=2"]
        if option.multiple:
            assert list(command.make_context(name, arguments).params[option.name]) == ["1", "2"]
        else:
            with pytest.warns(UserWarning, match=f"{option.opts[0]} is given 2 times.* counts: 2"):
                command.make_context(name, arguments, resilient_parsing=True)


@pytest.mark.parametrize(
    "arguments",
    [
        "evaluate open --set cells=10 --set cells=20",
        "evaluate open --shield none --set shield=cbf",
        "evaluate paper:alpha=1,alpha=2",
        "train --hyper gamma=0.9 --hyper gamma=0.8",
    ],
)
def test_a_key_that_is_set_twice_is_named(cli, arguments):
    with pytest.warns(UserWarning, match="is set twice"):
        cli(*arguments.split(), *(["--steps=0"] if "train" in arguments else ["--episodes=1"]))
