"""A pytest plugin: where torch is not installed, a test or a module that fails for want of it is skipped.

It reads the failure's text, because the import may have failed in a doctest, a command or another process.
"""

import re
from importlib.util import find_spec

import pytest

MISSING = re.compile(r"No module named \W*(torch|stable_baselines3|sb3_contrib|filelock)")


def skip_if_torch_was_missed(report):
    if report.failed and not find_spec("torch") and MISSING.search(report.longreprtext):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, "needs torch")
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return skip_if_torch_was_missed((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return skip_if_torch_was_missed((yield))
