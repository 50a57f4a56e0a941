"""`python -m casadi_fim` is the `casadi-fim` command."""

import sys

from casadi_fim.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
