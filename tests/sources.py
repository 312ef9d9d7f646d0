"""Reads what a Python or Cython file imports and names. Cython has no `ast`, so both go by their text."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMENT_OR_STRING = re.compile(
    r'''#.*|"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*\''''
)
IMPORT = re.compile(
    r"(?:^|(?<=[:;]))[ \t]*((?:from +[\w.]+ +)?c?import\b *(?:\([^)]*\)|(?:\\\n|[^;\n])*))", re.M
)


def files_under(folder):
    found = sorted(path for kind in ("py", "pyx", "pxd") for path in folder.rglob(f"*.{kind}"))
    return [path for path in found if "build" not in path.relative_to(folder).parts]


def module_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    first = next((at for at, part in enumerate(parts) if part.startswith("compopt")), 0)
    return ".".join(parts[first:]).removesuffix(".__init__")


def code_of(text):
    """Without comments and strings, but for the fields of an f-string and a string that is only a name."""

    def keep(match):
        if text[match.start() - 1] == "f" and match[0][0] != "#":
            return " " + " ".join(re.findall(r"\{([^{}\"']*)\}", match[0]))
        return match[0] if re.fullmatch(r"[\"'][\w.]+[\"']", match[0]) else ""

    return COMMENT_OR_STRING.sub(keep, text)


def imports_of(text):
    """`(module, name, bound, is_cimport)` for each import, wherever it is. `import a.b` has no name."""
    for statement in IMPORT.findall(code_of(text)):
        (node,) = ast.parse(re.sub(r"\bcimport\b", "import", statement)).body
        is_cimport = bool(re.search(r"\bcimport\b", statement))
        for alias in node.names:
            if isinstance(node, ast.Import):
                yield alias.name, None, alias.asname, is_cimport
            else:
                assert not node.level, f"write this import in full: {statement}"
                yield node.module, alias.name, alias.asname or alias.name, is_cimport
