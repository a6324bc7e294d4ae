"""Remakes the costs of the optimum and of the built-in controllers that `benchmark` reads from a file.

Run it after any change to one of them, with `python baselines/rivals.py`.
"""

import json

from dmac_gym._support.storage import write_text
from dmac_gym.evaluation.benchmark.rivals import FOLDER, RIVALS
from dmac_gym.evaluation.benchmark.suite import VERSION, task_trial
from dmac_gym.policies.sources import OPTIMUM, listed_sources
from dmac_gym.tasks.table import BENCHMARK_TASKS, TASK_NETWORK, read_network


def main() -> None:
    lines = []
    for rival in (OPTIMUM, *listed_sources(RIVALS, "controller")):
        tasks = {}
        for task in BENCHMARK_TASKS:
            found = task_trial(task, read_network(TASK_NETWORK, {}, task)).run(rival)
            rounded = found["cost"] and [[float(f"{cost:.8g}") for cost in each] for each in found["cost"]]
            tasks[task] = found | {"cost": rounded}
        lines.append(f'"{rival.identity}":{json.dumps(tasks, separators=(",", ":"))}')
        print(rival.name, flush=True)
    figures = ",\n".join(lines)  # a line for each, so that a diff shows whose figures changed
    write_text(
        FOLDER / "rivals.json", f'{{"format":1,"benchmark_version":{VERSION},"figures":{{\n{figures}\n}}}}\n'
    )


if __name__ == "__main__":
    main()
