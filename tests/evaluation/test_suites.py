import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.reports import paper
from lwr_gym.evaluation.scoring import statistics
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.evaluation.suites import scale
from lwr_gym.evaluation.suites.definitions import DEFINITIONS, Played, baselines_on, best_of
from lwr_gym.policies.loading.agents import trained_agent

TASKS = {task.name: task for suite in DEFINITIONS.values() for task in suite.tasks}
PAPER = ["Greenshields", "Sextic", "Greenberg"]
DENSITIES = (0.1, 0.14, 0.2)


@pytest.fixture(scope="module")
def scores():
    runs = [f"constant:density={density}" for density in DENSITIES]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistics, "_RESAMPLES", 1000)
        return lwr_gym.benchmark({"mine": runs}, "paper")


def find(rows, policy, task, shield="predictive"):
    (row,) = (r for r in rows if (r["policy"], r["task"], r["shield"]) == (policy, task, shield))
    return row


def kinds(row):
    return {said["kind"] for said in row["notes"]}


@pytest.mark.parametrize("suite", DEFINITIONS)
def test_every_task_has_the_same_baselines_on_all_its_episodes(suite):
    episodes, tasks = DEFINITIONS[suite]
    first, *others = (
        {label: own.costs.shape for label, own in baselines_on(task).items()} for task in tasks
    )
    assert set(first.values()) == {(1, episodes)}
    assert all(other == first for other in others)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        *((name, "open") for name in TASKS),
        *((name, "shipped agent") for name in TASKS if name not in PAPER),
        *(("Sextic", "paper, tuned"), ("MergeTight", "feedback rule"), ("RampTight", "MPC")),
        ("JamUncertain", "constant"),
    ],
)
def test_a_sample_of_the_stored_scores_is_what_the_code_gives(name, label):
    """If this fails on purpose, run python -m baselines.suites, and see its docstring."""
    task = TASKS[name]
    own = baselines_on(task)[label]
    seed = own.costs.size - 1
    run = lwr_gym.rollout(own.runs[0], task.env, episodes=1, seed=seed, **task.keywords)
    assert run.scores[main_score(run.scenario)] == pytest.approx(own.costs[0, seed], rel=1e-3)
    assert run.scores["violating_episodes"] == own.unsafe[0, seed]


@pytest.mark.parametrize("task", DEFINITIONS["uncertain"].tasks, ids=lambda task: task.name)
def test_the_test_roads_lie_outside_the_range_of_training(task):
    model, true = make_scenario(task.env), make_scenario(task.env, **task.keywords).true_road
    faster = abs(true.flux.free_flow_speed / model.flux.free_flow_speed - 1)
    deeper = model.bottlenecks and true.drop_ranges.min() > model.true_road.drop_ranges.max()
    assert faster > model.uncertainty.speed or deeper


def test_a_score_is_the_share_of_the_way_from_open_to_the_best(scores):
    def cost(policy, name, **keywords):
        return lwr_gym.rollout(policy, f"LWR/{name}-v0", episodes=1, **keywords).summary()[
            "integral_V"
        ]

    for name in PAPER:
        best = baselines_on(TASKS[name])["MPC"].costs.mean()
        opened, own = cost("open", name), cost("constant:density=0.2", name, shield=None)
        found = find(scores, "mine", name, "none")["by_run"][2]
        assert found["score"] == pytest.approx((opened - own) / (opened - best), rel=1e-4)
        assert [find(scores, n, name)["score"] for n in ("open", "MPC")] == pytest.approx([0, 1])


@pytest.mark.filterwarnings("ignore:These score above 1")
def test_the_aggregates_are_rliables_of_its_arrays(scores):
    arrays = scores.to_rliable()
    assert (arrays["mine"].shape, arrays["open"].shape) == ((3, 3), (1, 3))
    assert arrays["mine"].mean(axis=0) == pytest.approx(
        [find(scores, "mine", t)["score"] for t in PAPER]
    )
    mean, iqm = (find(scores, "mine", task, "none") for task in ("mean", "IQM"))
    assert mean["score"] == pytest.approx(arrays["mine, no shield"].mean())
    assert iqm["score"] == pytest.approx(
        stats.trim_mean(arrays["mine, no shield"], 0.25, axis=None)
    )
    assert iqm["score_low"] < iqm["score"] < iqm["score_high"]
    assert (scores[::-1].to_rliable()["mine"] == arrays["mine"]).all()
    with pytest.raises(ValueError, match="'mine' lacks the row of a task"):
        scores[1:].to_rliable()


def test_safety_stands_beside_a_score_that_was_won_without_it(scores):
    row = find(scores, "mine", "Greenshields", "none")
    assert row["by_run"][2]["score"] > 1 == row["by_run"][2]["violating_episodes"]
    assert {"less_safe", "narrow_scale"} <= kinds(row)
    assert "less_safe" not in kinds(find(scores, "mine", "mean"))
    for text in (repr(scores), scores._repr_html_(), scores.to_markdown(), scores.to_latex()):
        assert len(re.findall(r"\d \(\d+\\?%\)", text)) == len(scores)
    assert max(map(len, repr(scores).splitlines())) <= 80
    with pytest.warns(UserWarning, match="less safe than the best baseline: mine, no shield"):
        scores.to_rliable()
    assert scores.to_rliable("violating_episodes")["mine, no shield"][2, 0] == 1


def test_an_iqm_that_does_not_compare_with_a_baselines_says_so(scores):
    rule = np.array([find(scores, "feedback rule", task)["score"] for task in PAPER])
    copies = stats.trim_mean(np.tile(rule, 3), 0.25)
    assert copies > find(scores, "feedback rule", "IQM")["score"] + 0.02
    assert "unequal_iqm" in kinds(find(scores, "mine", "IQM"))
    assert "unequal_iqm" not in kinds(find(scores, "feedback rule", "IQM"))


def test_one_policy_of_a_users_is_one_seed():
    rows = lwr_gym.benchmark({"mine": lambda seen: [0.0], "ours": "open"}, "paper", shield=None)
    found = ["one_seed" in kinds(find(rows, name, "mean", "none")) for name in ("mine", "ours")]
    assert found == [True, False]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_table_fits_a_column(scores, tmp_path):
    table = scores.to_latex()
    assert "{no shield, 3 runs}" in table
    assert "table*" not in table
    head = r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "a.tex").write_text(head + table + r"text\end{document}")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if ".sty' not found" in log.stdout:
        pytest.skip("needs booktabs and graphicx")
    assert (log.returncode, "Overfull" in log.stdout) == (0, False)


def test_a_tie_between_the_ends_divides_by_nothing_small():
    best, wobble = np.full((1, 8), 100.0), np.resize([1.0, -1.0], (1, 8))
    assert scale.aggregate([(best + 2, best + wobble, best)]) == pytest.approx((-1, -1, -1))


def test_the_best_baseline_is_no_less_safe_than_open():
    costs = {"open": (9, 0), "reckless": (1, 1), "good": (2, 0)}
    assert (
        best_of({n: Played([n], *np.reshape(own, (2, 1, 1))) for n, own in costs.items()}) == "good"
    )


def test_names_stay_text_in_both_tables():
    name = "[a](b) <i>|x_1 & $y$ 50% \\input{z}\n^^M#~"
    sheet = paper.Sheet(name, ["policy", "score"], 1, [[(name, ""), ("1", "[0, 2]")]], [name])
    parser = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable("table")
    inlines = [token for token in parser.parse(paper.markdown(sheet)) if token.type == "inline"]
    assert {part.type for token in inlines for part in token.children} == {"text"}
    texts = ["".join(part.content for part in token.children) for token in inlines]
    assert texts.count(name.replace("\n", " ")) == 3
    lines = paper.latex(sheet).splitlines()
    assert lines[lines.index(r"\midrule") + 1] == (
        r"{[a](b) \textless{}i\textgreater{}\textbar{}x\_1 \& \$y\$ 50\% \textbackslash{}input"
        r"\{z\} \textasciicircum{}\textasciicircum{}M\#\textasciitilde{}} & {1} \\"
    )
    assert [line[0] for line in lines if "\\input" in line or "^^" in line] == ["%"]


def test_the_command_finds_each_tasks_runs(cli, monkeypatch):
    monkeypatch.setattr(statistics, "_RESAMPLES", 200)
    for task in DEFINITIONS["tight"].tasks:
        for seed in (0, 1):
            folder = trained_agent(make_scenario(task.env))[1]
            shutil.copytree(folder, f"runs/{task.name.lower()}-{seed}")
    command = ["benchmark", "mine=runs/{task}-*", "--suite", "tight", "--episodes", 2]
    files = ["--markdown", "a.md", "--latex", "a.tex", "--csv", "a.csv", "--plot", "a.png"]
    report = json.loads(cli(*command, *files, "--json").out)
    arrays = report["arrays"]["score"]
    assert arrays["mine"] == pytest.approx(np.repeat(arrays["shipped agent"], 2, axis=0), abs=0.01)
    assert {"fewer_episodes", "same_runs"} <= kinds(report["results"][0])
    assert len(list(csv.DictReader(Path("a.csv").read_text().splitlines()))) == len(
        report["results"]
    )
    assert all(Path(file).stat().st_size > 500 for file in files[1::2])
    shutil.rmtree("runs/mergetight-1")
    assert "has 2 on RampTight, 1 on MergeTight" in cli(*command).err
    assert "trained on different tasks" in cli("benchmark", "mine=runs/*", "--suite", "tight").err


def test_a_label_hides_no_baseline():
    rows = lwr_gym.benchmark({"MPC": "open"}, "paper")
    found = [find(rows, label, "Sextic")["score"] for label in ("MPC", "MPC (baseline)")]
    assert found == pytest.approx([0, 1], abs=1e-3)


def test_a_method_may_set_its_shields_margin():
    rows = lwr_gym.benchmark("open", "tight", episodes=1, shield_margin=0.2)
    alone = lwr_gym.rollout(
        "open", "LWR/RampTight-v0", episodes=1, shield="predictive", shield_margin=0.2
    )
    cost, without = (find(rows, name, "RampTight")["cost"] for name in ("open", "open (baseline)"))
    assert cost == pytest.approx(alone.summary()["integral_V"])
    assert cost != pytest.approx(without, rel=0.01)


def test_each_task_gets_its_own_policy():
    mine = {"LWR/Greenberg-v0": "constant", "sextic": "open", "Greenshields": "paper:tuned=true"}
    rows = lwr_gym.benchmark({"mine": mine}, "paper")
    for task, label in zip(PAPER, ("paper, tuned", "open", "constant"), strict=True):
        assert find(rows, "mine", task)["cost"] == pytest.approx(find(rows, label, task)["cost"])


@pytest.mark.parametrize(
    ("policies", "keywords", "message"),
    [
        ("open", {"suite": "tigth"}, "suite must be one of 'paper', 'tight', 'uncertain'"),
        ({"mine": []}, {}, "the list of runs of 'mine' is empty"),
        ({"mine": {"Sextic": "open"}}, {}, "must name each task of the suite once"),
        ({"LWR/Sextic-v0": "open"}, {}, "is a task, not a label"),
        (["open", "open"], {}, "several policies are called 'open'"),
        ("open", {"u_bar": 1, "seed": 3}, "cannot take u_bar, seed"),
        ("open", {"episodes": 2}, "episodes of the suite 'paper'"),
    ],
)
def test_bad_input_is_refused(policies, keywords, message):
    with pytest.raises(ValueError, match=message):
        lwr_gym.benchmark(policies, **{"suite": "paper"} | keywords)
