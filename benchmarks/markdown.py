"""The form of the manual's tables."""


def row(cells):
    return "|" + "".join(f" {cell} |" if cell != "" else " |" for cell in cells)


def table(columns, rows):
    return "\n".join([row(columns), "|---" * len(columns) + "|", *map(row, rows)])
