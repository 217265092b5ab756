"""Sphinx's settings: ``sphinx-build -W -c docs . site``, from the top of the repository.

The pages are plain Markdown that also reads well in the repository. What only the site needs is
added here: its contents, from the links in index.md, and the two references.
"""

import re
from pathlib import Path

import typer
from pygments.lexers import TextLexer

import simstudy
from simstudy import methods, testing
from simstudy.cli import app

project = html_title = "simstudy"
release = simstudy.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*/*.md", "results/*.md", "scenarios/published/README.md"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
napoleon_use_ivar = True
napoleon_use_param = False  # Or arguments that are described together each repeat the description.
add_module_names = False
smartquotes_action = "D"  # Dashes only, as curled quotes would spoil the code in docstrings.
highlight_language = "text"

_TITLED_BLOCK = re.compile(r'^```(\w+) title="([^"]+)"$', re.MULTILINE)


def setup(sphinx):
    sphinx.add_lexer("csv", TextLexer)
    sphinx.connect("source-read", _complete)
    sphinx.connect("build-finished", _lead_to_the_first_page)


def _complete(sphinx, name, source):
    text = _TITLED_BLOCK.sub(r"```{code-block} \1\n:caption: \2", source[0])
    if not name.startswith("docs/") and name != "results/README":
        text = f"---\norphan: true\n---\n{text}"  # The list of results leads to these.
    if name == root_doc:
        text += _contents(text)
    for mark, make in (("<!-- commands -->", _commands), ("<!-- names -->", _names)):
        text = text.replace(mark, make()) if mark in text else text
    source[0] = text


def _contents(index):
    start, *sections = re.split(r"^## ", index, flags=re.MULTILINE)
    groups = {"Start": start}
    for section in sections:
        title = section.partition("\n")[0]
        rows = re.findall(r"^\| (.*?) \| (\[.*)", section, re.MULTILINE)
        by_topic = {f"{title}: {topic.lower()}": links for topic, links in rows}
        groups |= by_topic if title == "Reference" else {title: section}
    return "".join(
        f'\n```{{toctree}}\n:hidden:\n:caption: "{title}"\n\n{pages}\n```\n'
        for title, links in groups.items()
        if (pages := "\n".join(re.findall(r"\]\((.*?)\.md\)", links)))
    )


def _commands():
    program = typer.main.get_command(app.app)
    outer = program.make_context("simstudy", [], resilient_parsing=True)
    sections = []
    for name in app.COMMANDS:
        command = program.get_command(outer, name)
        context = command.make_context(name, [], parent=outer, resilient_parsing=True)
        context.terminal_width = 86
        sections.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(sections)


def _names():
    public = [getattr(simstudy, name) for name in simstudy.__all__]
    returned = (getattr(each, "__annotations__", {}).get("return") for each in public)
    results = [
        each
        for each in dict.fromkeys(returned)
        if isinstance(each, type) and each.__module__.startswith("simstudy") and each not in public
    ]
    sections = {
        "In `simstudy`": [_entry("simstudy", each) for each in public],
        "What these functions return": [_entry(each.__module__, each) for each in results],
        "In `simstudy.testing`": [_entry("simstudy.testing", testing.assert_expectations)],
        "In `simstudy.methods`": [
            _entry("simstudy.methods", each) for each in (methods.Columns, methods.Result)
        ],
    }
    return "\n\n".join(
        f"## {title}\n\n```{{eval-rst}}\n{''.join(entries)}```"
        for title, entries in sections.items()
    )


def _entry(module, item):
    name = f"{module}.{item.__name__}"
    if not isinstance(item, type):
        return f".. autofunction:: {name}\n\n"
    # Users build only a Result themselves, so the other classes' arguments are left out.
    return f".. autoclass:: {name}{'' if item is methods.Result else '()'}\n   :members:\n\n"


def _lead_to_the_first_page(sphinx, error):
    redirect = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    Path(sphinx.outdir, "index.html").write_text(redirect, encoding="utf-8")
