"""A result as text, figures and files for other tools."""
