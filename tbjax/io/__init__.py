"""All that touches a file: scenarios and their expressions, tables, maps and saved results."""
