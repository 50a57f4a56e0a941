"""From MathML and from text to CasADi expressions. Nothing in a file is ever run as Python."""
