"""MkDocs hooks, so that the same pages read well as plain files and as a site.

Links are written between the repository's files. A file outside docs/ that a page links to becomes a page
too. Equations become MathML as the site is built, so a browser needs no script to show them.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}


def on_files(files, config):
    for path, uri in TOP_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(ROOT / path)))
    waiting = list(files.documentation_pages())
    while waiting:
        file = waiting.pop()
        for link in LINK.findall(file.content_string):
            path = _target(file, link)
            if _uri(path).startswith("source/") and _uri(path) not in files.src_uris:
                waiting.append(File.generated(config, _uri(path), content=_listing(ROOT / path)))
                files.append(waiting[-1])
    return files


def on_page_markdown(markdown, page, **_):
    folder = posixpath.dirname(page.file.src_uri) or "."
    return LINK.sub(lambda link: posixpath.relpath(_uri(_target(page.file, link[0])), folder), markdown)


def on_page_content(content, **_):
    def mathml(match):
        is_block = match[1] == "div"
        math = convert(html.unescape(match[2]), display="block" if is_block else "inline")
        return f'<div class="equation">{math}</div>' if is_block else math

    return MATH.sub(mathml, content)


def _target(file, link):
    """The path in the repository to which a page's link leads."""
    if file.src_uri in TOP_PAGES.values() or file.src_uri.startswith("source/"):
        return posixpath.normpath(link)
    return posixpath.normpath(posixpath.join("docs", posixpath.dirname(file.src_uri), link))


def _uri(path):
    """The place in the site. A missing file gets none, so the build reports the link."""
    if path.startswith("docs/") or not (ROOT / path).exists():
        return path.removeprefix("docs/")
    return TOP_PAGES.get(path, f"source/{path}.md")


def _listing(path):
    """The page of a file, or of a folder."""
    if path.is_dir():
        inside = [file for file in sorted(path.iterdir()) if file.suffix in LANGUAGES]
        body = "\n".join(f"- [{file.name}]({file.relative_to(ROOT).as_posix()})" for file in inside)
    else:
        body = f"````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}````"
    return f"---\nsearch:\n  exclude: true\n---\n# {path.relative_to(ROOT).as_posix()}\n\n{body}\n"
