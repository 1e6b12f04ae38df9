"""The ways in which people save text files, and in which files get damaged."""

import re


def each_row(change):
    return lambda text: "".join(change(line.split(",")) + "\n" for line in text.splitlines()).encode()


ANY_TEXT = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"# calibré à 20°\n{text}".encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "pasted": lambda text: ("```\n" + text.replace(", ", ",\u00a0") + "```\n").encode(),
}
TABLES = {
    "semicolons": each_row(";".join),
    "decimal commas": each_row(lambda cells: ";".join(re.sub(r"\.(?=\d)", ",", cell) for cell in cells)),
    "tabs": each_row("\t".join),
    "spaces": each_row(" , ".join),
    "quotes": each_row(lambda cells: ",".join(f'"{cell}"' for cell in cells)),
    "empty margins": each_row(lambda cells: "," + ",".join(cells) + ",,"),
    "columns reversed": each_row(lambda cells: ",".join(cells[::-1])),
    "title": lambda text: ("Flight 3, 2024-05-01 10:30\n,,,\n" + text.lstrip("#")).encode(),
    "no heading": lambda text: text.partition("\n")[2].encode(),
}


TOKENS = [
    b"nan",
    b".inf",
    b"-1",
    b"0",
    b"1e999",
    b"9" * 30,
    b"[]",
    b"{}",
    b"null",
    b"true",
    b'"',
    b"\n",
    b"*a",
    b"\xff",
]


def damaged(data, generator):
    start = generator.integers(len(data))
    words = list(re.finditer(rb"[\w.+-]+", data[:20000]))
    word = words[generator.integers(len(words))]
    return [
        data[:start],
        data[:start] + data[start + generator.integers(1, 40) :],
        data[:start] + generator.bytes(4) + data[start + 4 :],
        data[: word.start()] + TOKENS[generator.integers(len(TOKENS))] + data[word.end() :],
    ][generator.integers(4)]
