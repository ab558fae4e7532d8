"""A Sphinx extension that makes the parts of the manual that the code already holds.

The pages stay plain Markdown, which reads well without Sphinx. As each is read, this adds the sidebar to index.md,
every command's flags to commands.md, and every public docstring to reference.md.
"""

import inspect
import re
from pathlib import Path
from typing import Any

import typer.main
from sphinx.application import Sphinx

import cwslide
from cwslide.pipeline.cli import app as command_line

PAGE_LINK = re.compile(r"^\| \[([^]]+)\]\((\w+)\.md\)", re.MULTILINE)  # the first cell of a table's row
CHECKOUT_LINK = re.compile(r"\[([^]]+)\]\((\.\./[^)]+)\)")


def sidebar(contents: str) -> str:
    """Return a hidden table of contents for each section of the contents page, with the pages that it lists."""
    trees = []
    for section in contents.split("\n## ")[1:]:
        caption = section.splitlines()[0]
        entries = [f"{title} <{page}>" for title, page in PAGE_LINK.findall(section)]
        if entries:
            trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```"]))
    return "\n\n".join(trees)


def commands() -> str:
    """Return a section for each command: what it does, how it is called, and a table of its arguments."""
    sections = []
    for name, command in typer.main.get_command(command_line).commands.items():
        context = typer.Context(command, info_name=name)
        positional = [one.metavar or one.name.upper() for one in command.params if one.param_type_name == "argument"]
        usage = " ".join(["cwslide", name, *positional, "[OPTIONS]"])
        rows = [_argument_row(parameter, context) for parameter in command.params]
        table = "\n".join(["| argument | meaning |", "| --- | --- |", *rows])
        sections.append(f"## {name}\n\n{inspect.cleandoc(command.help)}\n\n```\n{usage}\n```\n\n{table}")
    return "\n\n".join(sections)


def _argument_row(parameter: Any, context: typer.Context) -> str:
    """Return a table's row with what `--help` prints for one argument or flag."""
    form, meaning = parameter.get_help_record(context)
    if not form.startswith("-"):
        form = form.split()[0]  # a positional argument's name says more than its Python type
    form = form.replace("|", r"\|")
    meaning = re.sub(r"([|*<_\[])", r"\\\1", meaning)
    return f"| `{form}` | {meaning} |"


def reference() -> str:
    """Return the directives that document each public name, by kind."""
    public = {name: getattr(cwslide, name) for name in cwslide.__all__}
    functions = [f".. autofunction:: cwslide.{name}" for name, value in public.items() if inspect.isfunction(value)]
    classes = [_class_directive(name, value) for name, value in public.items() if inspect.isclass(value)]
    plots = [".. automodule:: cwslide.plots\n   :members:"]
    sections = {"Functions": functions, "Classes": classes, "Plots": plots}
    return "\n\n".join(f"## {title}\n\n{_as_rst(directives)}" for title, directives in sections.items())


def _class_directive(name: str, kind: type) -> str:
    if issubclass(kind, Exception):
        return f".. autoexception:: cwslide.{name}"
    return f".. autoclass:: cwslide.{name}()\n   :members:"  # users are given these objects, and never make them


def _as_rst(directives: list[str]) -> str:
    return "```{eval-rst}\n" + "\n\n".join(directives) + "\n```"


def without_folder_links(text: str, docs: Path) -> str:
    """Return a page with each link to a folder of the checkout as plain text, since the manual has no such page.

    A link to a file becomes a download, and one that leads nowhere is left for Sphinx to report.
    """

    def replace(link: re.Match[str]) -> str:
        label, target = link.groups()
        return label if (docs / target).is_dir() else link[0]

    return CHECKOUT_LINK.sub(replace, text)


def docstring_as_rst(lines: list[str]) -> list[str]:
    """Return a plain docstring as reStructuredText, so that it shows as it was written.

    An indented paragraph is an equation or an example, and keeps its layout. Elsewhere, * and | are only signs.
    """
    converted = []
    for paragraph in re.split(r"\n\s*\n", "\n".join(lines)):
        if paragraph.startswith(" "):
            converted.append(f"::\n\n{paragraph}")
        else:
            converted.append(re.sub(r"`[^`]*`|([*|])", _escaped, paragraph))
    return [*"\n\n".join(converted).splitlines(), ""]


def _escaped(match: re.Match[str]) -> str:
    """Return a sign with a backslash before it, or a span of code as it is."""
    return f"\\{match[1]}" if match[1] else match[0]


def _on_page(app: Sphinx, page: str, source: list[str]) -> None:
    text = without_folder_links(source[0], Path(app.srcdir))
    if page == "index":
        text += "\n" + sidebar(text)
    elif page == "commands":
        text += "\n" + commands()
    elif page == "reference":
        text += "\n" + reference()
    source[0] = text


def _on_docstring(_app: Sphinx, _kind: str, _name: str, _object: Any, _options: Any, lines: list[str]) -> None:
    lines[:] = docstring_as_rst(lines)


def setup(app: Sphinx) -> dict[str, bool]:
    """Join this extension to Sphinx."""
    app.connect("source-read", _on_page)
    app.connect("autodoc-process-docstring", _on_docstring)
    return {"parallel_read_safe": True}
