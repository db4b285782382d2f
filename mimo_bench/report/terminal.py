"""Sections for a terminal or a pipe. Every cell is plain text: nothing is read as markup."""

import re
import sys

from rich.cells import cell_len, chop_cells
from rich.console import Console
from rich.text import Text

from mimo_bench.errors import printable
from mimo_bench.report.encoding import spelled
from mimo_bench.report.sections import SNR_COLUMN, Section

_NARROWEST = 12


def print_sections(sections: list[Section], console: Console) -> None:
    numbers: dict[str, int] = {}  # of the labels that were too long, over all tables
    # Text that is only collected, as for `repr`, is most likely printed next.
    encoding = getattr(console.file, "encoding", None) or getattr(sys.stdout, "encoding", None)
    encoding = encoding or "utf-8"
    for index, section in enumerate(sections):
        if index:
            console.print()
        if section.title:
            console.print(Text(spelled(printable(section.title), encoding), "bold"))
        if section.lines:
            for line in _table(section, console.width, numbers, encoding):
                console.print(line, soft_wrap=True)  # no digit is ever cut
        for note in section.notes:
            console.print(Text(spelled(printable(note), encoding)))
        for command in section.commands:
            console.print(Text(spelled(f"  {command}", encoding)), soft_wrap=True)


def _table(section: Section, room: int, numbers: dict[str, int], encoding: str) -> list[Text]:
    """A detector's row stays on one line. A label that is too long is given in full below."""
    header, *lines = ([spelled(c, encoding) for c in cells] for cells in _under_snrs(section))
    dash, cut = spelled("─", encoding), spelled("…", encoding)
    widths = [max(map(cell_len, column)) for column in zip(header, *lines, strict=True)]
    wordy = [index for index, name in enumerate(header) if name in section.words]
    labels = header.index("detector") if "detector" in header else None
    is_tight = sum(widths) + 2 * (len(widths) - 1) > room and labels is not None
    gap = " " if is_tight else "  "
    while wordy and sum(widths) + len(gap) * (len(widths) - 1) > room:
        widest = max(wordy, key=widths.__getitem__)
        if widths[widest] <= _NARROWEST:
            break
        widths[widest] -= 1

    def joined(cells: list[str]) -> str:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        pairs = enumerate(zip(cells, pads, strict=True))
        return gap.join(c + pad if i in wordy else pad + c for i, (c, pad) in pairs).rstrip()

    rule = dash * (sum(widths) + len(gap) * (len(widths) - 1))
    texts, in_full = [Text(joined(header), "bold"), Text(rule)], {}
    for cells in lines:
        if labels is not None and cell_len(label := cells[labels]) > widths[labels]:
            mark = f"[{numbers.setdefault(label.strip(), len(numbers) + 1)}]"
            in_full[mark] = label.strip()
            cells[labels] = f"{chop_cells(label, widths[labels] - len(mark) - 1)[0]}{cut}{mark}"
        parts = [_wrapped(cell, width) for cell, width in zip(cells, widths, strict=True)]
        for depth in range(max(map(len, parts))):
            line = joined([part[depth] if depth < len(part) else "" for part in parts])
            texts.append(Text(line, "" if any(cells[1:]) else "bold"))
    return texts + [
        Text(line)
        for mark, label in in_full.items()
        for line in chop_cells(f"{mark} {label}", room)
    ]


def _under_snrs(section: Section) -> list[list[str]]:
    """The header and the lines. A column of SNRs becomes a line above each SNR's lines."""
    lines = [[c if c.isprintable() else printable(c) for c in cells] for cells in section.lines]
    if section.header[0] != SNR_COLUMN:
        return [section.header, *lines]
    arranged: list[list[str]] = []
    for index, (snr, *cells) in enumerate(lines):
        if index == 0 or snr != lines[index - 1][0]:
            arranged.append([f"{snr} dB", *[""] * (len(cells) - 1)])
        arranged.append([f" {cells[0]}", *cells[1:]])
    return [section.header[1:], *arranged]


def _wrapped(cell: str, width: int) -> list[str]:
    """Broken after a comma or a space where possible, so that each option stays whole."""
    if cell_len(cell) <= width:
        return [cell]
    lines = [""]
    for word in re.split(r"(?<=,)(?! )|(?<=\S )", cell):
        if lines[-1].strip() and cell_len(lines[-1] + word.rstrip()) > width:
            lines.append(" " if cell_len(word) < width else "")
        lines[-1] += word
    return [piece for line in lines for piece in chop_cells(line.rstrip(), width)]
