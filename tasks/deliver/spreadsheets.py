"""Prevents a spreadsheet from running user-supplied text as a formula."""


def as_csv_text(text: str) -> str:
    """Prefix the text with an apostrophe if a spreadsheet would treat it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
