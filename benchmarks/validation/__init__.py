"""Outside references beside jaxlfp's values: the tables of docs/validation.md.

Each section is a module whose `rows` yields the comparisons of one table.
"""

SECTIONS = ("periodic", "open_line", "forces", "walls", "space", "sampling", "records", "plume")
