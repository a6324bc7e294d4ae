"""The commands about worst cases: bounds and attack."""

import textwrap
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from dmac_gym._support.checks import extra_text, notify, printable
from dmac_gym._support.progress import part
from dmac_gym._support.storage import json_line, make_folder, write_text
from dmac_gym.cli import flags
from dmac_gym.game.rules import NOT_IN_SCORES, Rules, flaws_text
from dmac_gym.tasks.table import task_name, task_row

QUICK_NODES = 1500  # above this, the slow parts of the bracket run only when asked for


@flags.shared_flags(flags.all_rules_but("horizon"), attacks=True)
def bounds(
    network: flags.Source = flags.DEFAULT_NETWORK,
    attack: Annotated[
        bool | None,
        Option("--attack/--no-attack", help=f"Attack minimax. By default up to {QUICK_NODES} nodes."),
    ] = None,
    certify: Annotated[
        bool | None,
        Option("--certify/--no-certify", help="Certify minimax with a solver. By default likewise."),
    ] = None,
    seed: flags.Seed = 0,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    json: flags.Json = False,
) -> None:
    """Bound the best worst-case gain that any controller can have, and that of minimax."""
    from dmac_gym import analysis
    from dmac_gym._support.progress_bar import show_progress
    from dmac_gym.analysis.bracket import value_sentence
    from dmac_gym.attack import worst_case
    from dmac_gym.attack.horizons import AUTO
    from dmac_gym.evaluation.comparison.text import bounds_text
    from dmac_gym.evaluation.tables import network_text, record_header
    from dmac_gym.theory import cone_program

    loaded = network_flags.load(network)
    shortest = 2 if rules.get("horizon") == AUTO else Rules(**rules).horizon

    def by_default(flag: str, obstacle: str | None) -> bool:
        if obstacle is None and loaded.n_nodes > QUICK_NODES:
            obstacle = f"it is slow above {QUICK_NODES:,} nodes; pass --{flag} to run it"
        if obstacle:
            notify(f"leaving out --{flag}: {obstacle}")
        return obstacle is None

    if certify is None:
        missing = None if find_spec("clarabel") else f"it needs {extra_text('clarabel', 'certify')}"
        certify = by_default("certify", missing or cone_program.size_refusal(loaded))
    if attack is None:
        attack = by_default("attack", worst_case.size_refusal(loaded, shortest))
    elif attack and (reason := worst_case.size_refusal(loaded, shortest)):  # before the solver takes its time
        raise ValueError(reason)
    share, gain, steps = (0.3 if certify else 0.01) if attack else 1, None, None
    with show_progress("bounding"):
        with part(0, share):
            found = analysis.bounds(loaded, certify=certify)
        if attack:
            with part(share, 1):
                worst = analysis.attack(loaded, "minimax", seed=seed, **rules)
            gain, steps = worst.gain, worst.horizon
    if json:
        figures = asdict(found) | {"attack_gain": gain, "attack_horizon": steps}
        print(json_line(record_header("bounds", network, loaded) | {"bounds": figures}))
    else:
        print(network_text(network, loaded), bounds_text(found, gain, steps), sep="\n\n", end="\n\n")
        but = " but that of minimax" * (found.minimax_upper_bound is not None)
        between = f"Every certificate{but} also covers a true a between the candidates."
        print(textwrap.fill(value_sentence(found), 80), textwrap.fill(between, 80), sep="\n")


@flags.shared_flags((*NOT_IN_SCORES, "gamma"), attacks=True)
def attack(
    context: Context,
    network: flags.Source = flags.DEFAULT_NETWORK,
    controller: flags.Controller = "minimax",
    shield: flags.Shield = False,
    pooled: flags.Pooled = False,
    guard: flags.Guard = False,
    task: flags.Task = None,
    objective: Annotated[
        str, Option(metavar="gain|score", help="Seek the highest gain, or the highest cost ÷ the optimum.")
    ] = "gain",
    a: Annotated[
        str | None,
        Option(
            "--a",
            metavar="A0,A1,...",
            help="The true leaks, or highest or lowest. By default it is searched too.",
        ),
    ] = None,
    energy: Annotated[
        float | None, Option(help="The total of w². By default --power per node and step.")
    ] = None,
    iterations: Annotated[
        int | None, Option(help="The search's length. Its default depends on the problem and the method.")
    ] = None,
    effort: Annotated[float, Option(help="A factor on the search's work. Below 1 it is a quick look.")] = 1.0,
    start: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A scenario to search on from. Repeat it for several.")
    ] = None,
    seed: flags.Seed = 0,
    *,
    rules: flags.GivenRules,
    network_flags: flags.NetworkFlags,
    json: flags.Json = False,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the JSON here, with the scenario, and its picture beside it."),
    ] = None,
) -> None:
    """Search for the disturbance that a controller handles worst."""
    from dmac_gym import analysis
    from dmac_gym._support.progress_bar import show_progress
    from dmac_gym.attack.result import QUICK
    from dmac_gym.evaluation.tables import network_text, record_header
    from dmac_gym.game.scenario import as_record
    from dmac_gym.policies.doubts import MARKS
    from dmac_gym.policies.sources import label

    network = flags.network_for(context, network, task)
    loaded = network_flags.load(network, task)
    (source,) = flags.named_controllers([controller], shield, pooled, guard)
    named = {None: None, "highest": loaded.highest, "lowest": loaded.lowest}
    try:
        leaks = named[a] if a in named else [float(value) for value in str(a).split(",")]
    except ValueError:
        raise ValueError(f"--a is {a!r}; give highest, lowest, or a number per node between commas") from None
    if out is not None:
        if out.is_dir():
            raise ValueError(f"--out is the folder {out}; give a file name, such as {out / 'attack.json'}")
        if out.suffix.lower() == ".png":
            raise ValueError(f"--out names the JSON file; give {out.with_suffix('.json')} to get {out} too")
        make_folder(out.parent)
    with flags.working(), show_progress("attacking"):
        found = analysis.attack(
            loaded,
            source,
            task=task,
            objective=objective,
            a=leaks,
            energy=energy,
            seed=seed,
            iterations=iterations,
            effort=effort,
            start=start,
            **rules,
        )
    rules["horizon"] = found.horizon
    lower, played = analysis.lower_bound(loaded), Rules(**{**task_row(task).flaws, **rules})
    record = record_header("attack", network, loaded) | {
        "controller": label(source),
        "task": task and task_name(task),
        "objective": objective,
        "score": found.score,
        "gain": found.gain,
        "lower_bound": lower,
        "ratio": found.gain / lower,
        "longer_gain": found.longer_gain,
        "growing": found.growing,
        "energy": found.energy,
        **played.record((*NOT_IN_SCORES, "gamma")),
        "method": found.method,
        "a": found.a.tolist(),
        "quick": found.quick,
        **{mark: getattr(found, mark) for mark in MARKS},
    }
    if out is not None:
        write_text(out, json_line(record | as_record(found.scenario)) + "\n")
        found.plot(picture := out.with_name(f"{out.name.removesuffix('.json')}.png"))
    figure = f"gain {found.gain:.6g}, or {found.gain / lower:.4g} × the lower bound {lower:.6g}"
    if found.score:
        figure = f"worst score {found.score:.4g}, where it costs {1 / found.score:.4g} × the optimum"
    text = (
        f"{network_text(network, loaded)}\n{printable(label(source))}: {figure}\n"
        f"found by a {found.method} search, over {played.horizon} steps from rest, "
        f"at energy {found.energy:.6g}"
    )
    if found.longer_gain is not None and not found.growing:
        text += f"\nover {2 * played.horizon} steps, a short search finds {found.longer_gain:.6g}"
    if flaws := played.flaws():
        text += f"\nwith {flaws_text(flaws)}; the lower bound is that of the flawless plant"
    text += f"\n{QUICK}" * found.quick
    if out is not None:
        text += f"\nwrote {printable(out)} and {printable(picture)}"
    print(json_line(record) if json else text)
