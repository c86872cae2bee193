"""The ways in which people and programs save one CSV file."""

import gzip
import re
import unicodedata


def _header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def _european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


STYLES = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": _european,
    "decimal commas and tabs": lambda text: _european(text, "\t"),
    "title": lambda text: f"Survey of the roads\n\n{text}",
    "title with a comma": lambda text: f"Survey, second draft\n{text}",
    "padded title": lambda text: "Survey" + "," * text.partition("\n")[0].count(",") + f"\n{text}",
    "details": lambda text: f"Exported:,2024-01-31\nRows:,3\n\n{text}",
    "separator line": lambda text: f"sep=;\n{_european(text)}",
    "comments": lambda text: '# a, "b\n' + text.replace("\n", "\n# c, d\n"),
    "commented header": lambda text: f"# {text}",
    "blank rows": lambda text: text.replace("\n", "\n \n,,\n"),
    "stray spaces": lambda text: text.replace(",", " , ").replace("\n", " \n"),
    "tabs after commas": lambda text: text.replace(",", ",\t"),
    "quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "upper case header": _header(str.upper),
    "header repeated": lambda text: text + text.partition("\n")[0],
    "columns reversed": lambda text: re.sub(".+", lambda m: ",".join(m[0].split(",")[::-1]), text),
}
