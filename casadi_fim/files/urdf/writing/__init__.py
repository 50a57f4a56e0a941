"""From parameters back to the file: possible bodies, their shares for the links, and the edits to the text."""
