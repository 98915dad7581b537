"""MkDocs hooks. They derive the front page, the menu and the API reference from the checkout."""

import inspect
import re
from importlib import import_module
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
INTERNAL = "atlas", "field"


def front_page() -> str:
    return (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")


def exports(module: str) -> dict[str, object]:
    found = import_module(module)
    return {f"{module}.{name}": getattr(found, name) for name in found.__all__}


def entry(path: str, item: object, level: int) -> str:
    """The directive by which mkdocstrings documents one function or class."""
    options = [f"heading_level: {level}"]
    if inspect.isclass(item):
        options.append(f"filters: ['!^_', '!^({'|'.join(INTERNAL)})$']")
        # Users construct a System, but only receive the results, which are dataclasses.
        options.append(f"merge_init_into_class: {not hasattr(item, '__dataclass_fields__')}")
    return f"::: {path}\n    options:\n" + "".join(f"      {each}\n" for each in options)


def reference() -> dict[str, tuple[str, str]]:
    """The title and the text of each page of the API reference, by its path in the site."""
    top = exports("nlmodes")
    classes = {path: item for path, item in top.items() if inspect.isclass(item)}
    errors = {path: item for path, item in classes.items() if issubclass(item, BaseException)}
    functions = {path: item for path, item in top.items() if inspect.isfunction(item)}
    # Some results, such as that of linear_modes, have a class that is not exported.
    returned = [inspect.signature(item).return_annotation for item in functions.values()]
    unexported = {
        f"{cls.__module__}.{cls.__name__}": cls
        for cls in returned
        if inspect.isclass(cls) and cls.__module__.startswith("nlmodes") and cls not in top.values()
    }
    groups = {
        "Functions": functions,
        "Built-in models": exports("nlmodes.models"),
        "Plots": exports("nlmodes.plots"),
        **{item.__name__: {path: item} for path, item in classes.items() if path not in errors},
        "Other results": unexported,
        "Errors and warnings": errors,
    }
    pages = {}
    for title, items in groups.items():
        alone = f"nlmodes.{title}" in items
        entries = [entry(path, item, 1 if alone else 2) for path, item in items.items()]
        text = "\n".join(entries if alone else [f"# {title}\n", *entries])
        pages[f"reference/{title.lower().replace(' ', '-')}.md"] = title, text
    return pages


def on_config(config):
    """The menu has a section for each row of the README's table of pages."""
    table = front_page().partition("\n## Manual\n")[2]
    rows = re.findall(r"^\| (.+?) \|(.*\]\(.*)$", table, re.MULTILINE)
    menu = {title: re.findall(r"\]\((.+?\.md)\)", links) for title, links in rows}
    listed = {page for pages in menu.values() for page in pages}
    others = sorted({path.name for path in (ROOT / "docs").glob("*.md")} - listed)
    last = menu.pop("Reference") + [{title: path} for path, (title, _) in reference().items()]
    menu |= {"More": others, "Reference": last}
    config.nav = [{"Overview": "index.md"}, *({k: pages} for k, pages in menu.items() if pages)]


def on_files(files, config):
    style = (HERE / "site.css").read_text("utf-8") + HtmlFormatter().get_style_defs(".highlight")
    texts = {path: text for path, (_, text) in reference().items()}
    for path, text in (texts | {"index.md": front_page(), "site.css": style}).items():
        files.append(File.generated(config, path, content=text))


def on_page_content(html, page, **_):
    """An entry without its docstring would pass unnoticed. Every exported name has an example."""
    if page.file.src_uri == "reference/functions.md":
        for part in html.split("<h2 ")[1:]:
            if "Examples:" not in part:
                raise PluginError(f"The reference lacks the docstring of {part.split()[0]}.")


def on_page_markdown(markdown, page, **_):
    """Link each export from the page of public names. One without an entry then fails the build."""
    if page.file.src_uri != "api.md":
        return markdown
    markdown += "\n## Index\n"
    for module in "nlmodes", "nlmodes.models", "nlmodes.plots":
        paths = [path for path, item in exports(module).items() if not inspect.ismodule(item)]
        links = ", ".join(f"[`{path.rpartition('.')[2]}`][{path}]" for path in paths)
        markdown += f"\nIn `{module}`: {links}\n"
    return markdown
