"""A model, and a design for it, as C99 that needs only libm and no heap."""

from casadi_fim.files.c_export.export import export_c

__all__ = ["export_c"]
