"""Sphinx's settings. What only the site needs is added here, so that the pages read well as plain files."""

import re
from importlib import import_module

import dmac_gym

project, release = "dmac-gym", dmac_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme, html_title, html_show_copyright = "furo", "dmac-gym", False
myst_heading_anchors, myst_fence_as_directive = 3, ["math"]
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_custom_sections, napoleon_use_ivar = [("Rules", "params_style")], True
copybutton_exclude = ".gp, .go"  # the prompts and the output in a docstring's example

MODULES = ("dmac_gym", *(f"dmac_gym.{name}" for name in ("analysis", "envs", "controllers", "learning")))
# What the public functions return. Users read these, but do not make them.
RESULTS = (
    "evaluation.benchmark.results.Benchmark",
    "evaluation.comparison.results.Comparison",
    "attack.replay.Episode",
    "policies.deployment.Deployed",
    "policies.deployment.DeployedNode",
)


def navigation(index: str) -> str:
    """The sidebar has the sections of index.md that list pages."""
    trees = ""
    for section in index.split("\n## "):
        if pages := re.findall(r"^- \[(.+?)\]\((\S+)\.md\)", section, re.MULTILINE):
            entries = "\n".join(f"{title} <{page}>" for title, page in pages)
            trees += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}\n```\n"
    return trees


def reference() -> str:
    sections = {module: [f"{module}.{name}" for name in import_module(module).__all__] for module in MODULES}
    sections["What they return"] = [f"dmac_gym.{name}" for name in RESULTS]
    text, seen = "", []
    for title, names in sections.items():
        text += f"\n## {title}\n"
        for name in names:
            module, _, attribute = name.rpartition(".")
            if callable(value := getattr(import_module(module), attribute)) and value not in seen:
                seen.append(value)
                entry = (
                    f"autoclass:: {name}\n   :members:"
                    if isinstance(value, type)
                    else f"autofunction:: {name}"
                )
                text += f"\n```{{eval-rst}}\n.. {entry}\n```\n"
    return text


def add_to_page(app, page: str, text: list[str]) -> None:
    text[0] += navigation(text[0]) if page == "index" else reference() if page == "reference" else ""


def as_rst(app, kind, name, value, options, lines: list[str]) -> None:
    """The docstrings are plain text, in which |x| is a length, and docs/tasks.md names a page."""
    if kind == "property" and lines:  # or all before a colon would be taken for its type
        lines[0] = f": {lines[0]}"
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            line = re.sub(r"`[^`]*`|\|", lambda found: r"\|" if found[0] == "|" else found[0], line)
            lines[k] = re.sub(r"docs/([\w-]+)\.md", r":doc:`\1`", line)


def setup(app) -> None:
    app.connect("source-read", add_to_page)
    app.connect("autodoc-process-docstring", as_rst, priority=100)
